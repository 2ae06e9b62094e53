//! The choice of format, for a command that writes text or JSON.

use std::path::Path;

use clap::ValueEnum;

#[derive(Clone, Copy, ValueEnum)]
pub enum TextOrJson {
    Text,
    Json,
}

impl TextOrJson {
    /// The one that is `named`, or else the one that suits the output's extension.
    pub fn chosen(named: Option<TextOrJson>, output: Option<&Path>) -> TextOrJson {
        let is_json = output.and_then(Path::extension).is_some_and(|it| it.eq_ignore_ascii_case("json"));
        named.unwrap_or(if is_json { TextOrJson::Json } else { TextOrJson::Text })
    }
}
