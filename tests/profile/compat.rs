//! The released types still read, add up and render a profile of today.
#![allow(deprecated)]

use plait_profile::Profile;
use plait_profile::render::Format;

use crate::{Scratch, guest};

#[test]
fn the_released_profile_type_reads_sums_and_renders() {
    let scratch = Scratch::new();
    scratch.profile(&format!("--cache-sim -- {:?}", guest("loop_has_a_known_length")));
    let once = Profile::read(&scratch.path("saved.json")).unwrap();
    assert_eq!(Profile::from_json(once.to_json().as_bytes()).unwrap(), once);

    let twice = Profile::sum(vec![once.clone(), once]);
    assert_eq!((twice.instructions, twice.functions[1].instructions), (120_016, 40_000));
    assert_eq!(Format::Folded.render(&twice), "_start 80016\n_start;leaf 40000\n");
}
