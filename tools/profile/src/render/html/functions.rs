//! What the page calls each function, real or inlined.

use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::inline::Frames;
use crate::render::names::{distinguishing_origin, shortened};
use crate::schema::{Function, Profile};

const NAME_WIDTH: usize = 44;

#[derive(Serialize)]
pub(super) struct Named<'a> {
    name: &'a str,
    object: &'a str,
    /// The name, cut down to what tells it from the others.
    short: String,
    /// What tells a real function from others of the very same name.
    #[serde(skip_serializing_if = "Option::is_none")]
    origin: Option<String>,
}

/// In the order of the frames' `functions`.
pub(super) fn named<'a>(profile: &Profile, frames: &Frames<'a>) -> Vec<Named<'a>> {
    let mut by_name: FxHashMap<&str, Vec<&Function>> = FxHashMap::default();
    for function in &profile.functions {
        by_name.entry(&function.name).or_default().push(function);
    }
    let namesakes = by_name.into_iter().filter(|(_, functions)| functions.len() > 1);
    let origins: FxHashMap<_, _> = namesakes.map(|(name, all)| (name, distinguishing_origin(&all))).collect();
    let origin = |function: &Function| {
        let origin = origins.get(function.name.as_str())?;
        Some(origin.map_or_else(|| format!("{:#x}", function.address), |origin| origin(function)))
    };
    let shorts = shortened(frames.functions.iter().map(|(name, _)| name), NAME_WIDTH);
    let named = frames.functions.iter().zip(shorts).enumerate().map(|(index, (&(name, object), short))| Named {
        name,
        object,
        short,
        origin: profile.functions.get(index).and_then(origin),
    });
    named.collect()
}
