//! Damaged profiles are refused or rendered, and never cause a panic.

use plait_profile::compare::{self, Gate, Pair};
use plait_profile::render::{Cachegrind, Format, View};
use plait_profile::schema::Profile;
use serde_json::{Value, json};

use crate::reports::sample;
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
    scratch.stdout_of("$PLAIT profile --only-in main -o saved.json -- ./program");
    let recorded = Profile::read(&scratch.path("saved.json")).unwrap();
    assert!(!recorded.lines.is_empty() && !recorded.regions.is_empty() && !recorded.calls.is_empty());
    for original in [recorded, serde_json::from_value(sample()).unwrap()] {
        let (tree, mut random) = (serde_json::to_value(&original).unwrap(), fastrand::Rng::with_seed(6));
        let mut accepted = 0;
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
                show_in_every_way(&profile, &mut random);
                compare_in_every_way(Pair::of(original.clone(), profile));
            }
        }
        assert!((200..1800).contains(&accepted), "{accepted}");
    }
}

fn show_in_every_way(profile: &Profile, random: &mut fastrand::Rng) {
    let mut view = View::default();
    (view.inline, view.by_process, view.instruction_positions) = (random.bool(), random.bool(), random.bool());
    view.top = random.choice([None, Some(0), Some(usize::MAX)]).unwrap();
    Format::ALL.into_iter().for_each(|format| _ = view.render(format, profile));
    [View::annotate, View::callers, View::callees].into_iter().for_each(|show| _ = show(&view, "*", profile));
    Cachegrind::default().render(profile);
}

fn compare_in_every_way(pair: Pair) {
    let mut gate = Gate::default();
    gate.function_limits = ["1%", "main=1%"].map(|limit| limit.parse().unwrap()).into();
    let judgement = gate.judge(&[pair]).unwrap();
    assert!(compare::Format::all().all(|format| judgement.render(format, None).contains("total")));
}
