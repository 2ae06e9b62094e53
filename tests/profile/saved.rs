//! Damaged profiles are refused or rendered, and never cause a panic.

use plait_profile::Profile;
use plait_profile::compare::Comparison;
use plait_profile::render::Format;
use serde_json::{Value, json};

use crate::{Scratch, guest};

#[test]
fn bad_files_get_clear_errors() {
    let scratch = Scratch::new();
    scratch.profile(&format!("-- {:?}", guest("loop_has_a_known_length")));
    let cases = [
        ("head -c 100 saved.json", "is not a valid profile: EOF"),
        (r#"sed 's/"version":1/"version":2/' saved.json"#, "needs a newer plait"),
        (r#"sed 's/"caller":0/"caller":9/' saved.json"#, "a function that it does not list"),
        ("echo '{}'", "missing field `version`"),
        ("$PLAIT report saved.json", "--format json"),
        ("true", "--format json"),
    ];
    for (make, cause) in cases {
        scratch.assert_refused(&format!("{make} >bad.json; $PLAIT report bad.json"), cause);
        scratch.assert_refused("$PLAIT compare saved.json bad.json", cause);
    }
    scratch.assert_refused("$PLAIT report /dev/zero", "--format json");
    scratch.assert_refused("$PLAIT report absent.json", "cannot read");
}

/// Replaces one value, at any depth.
fn mutate(value: &mut Value, random: &mut fastrand::Rng) {
    let children: Vec<_> = match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    if let Some(child) = random.choice(children).filter(|_| random.u8(..16) > 0) {
        return mutate(child, random);
    }
    let others = match value {
        Value::Number(_) if random.u8(..8) > 0 => json!([0, 1, 2, 1000, u32::MAX, u64::MAX, u64::MAX / 2, -1, 1e300]),
        _ => json!([null, "", "\u{202e}é".repeat(90), [], {}]),
    };
    *value = random.choice(others.as_array().unwrap()).unwrap().clone();
}

#[test]
fn mutated_profiles_are_refused_or_rendered() {
    let scratch = Scratch::new();
    scratch.compile(
        "gcc -xc -g",
        "int sum; void add(int n) { sum += n; } int main() { for (int n = 0; n < 9999; n++) add(n); }",
    );
    let original = scratch.profile("--only-in main -- ./program");
    assert!(!original.lines.is_empty() && !original.regions.is_empty() && !original.calls.is_empty());
    let (tree, mut random, mut accepted) = (serde_json::to_value(&original).unwrap(), fastrand::Rng::with_seed(6), 0);
    for round in 0..2000 {
        let mut tree = tree.clone();
        (0..round % 4).for_each(|_| mutate(&mut tree, &mut random));
        let mut bytes = serde_json::to_vec(&tree).unwrap();
        if round % 4 == 0 {
            let at = random.usize(..bytes.len());
            bytes.splice(at..bytes.len().min(at + random.usize(..3)), [random.u8(..)]);
        }
        if let Ok(profile) = Profile::from_json(&bytes) {
            accepted += 1;
            Format::ALL.into_iter().for_each(|format| _ = format.render(&profile));
            assert!(Comparison::new(&original, &profile, 10).to_string().contains("[total]"));
        }
    }
    assert!((200..1800).contains(&accepted), "{accepted}");
}
