//! Renders a profile of the released type.

use super::saved::Profile;
use crate::render::{Format, View};

impl Format {
    #[deprecated = "use `render::View::render`"]
    pub fn render(self, profile: &Profile) -> String {
        match self {
            Format::Json => profile.to_json(),
            _ => View::default().render(self, &profile.into()),
        }
    }
}
