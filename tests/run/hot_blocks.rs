//! The host code for hot parts of real programs, so that a change in its quality shows in a diff.
//!
//! Each file in `tests/hot_blocks` is machine code in hexadecimal, and ends with its host code. `BLESS=1` rewrites that.

use std::fs;
use std::process::Command;

use crate::PLAIT;

const COUNTS: &str = "# counts:";

fn instructions(bytes: &str, stage: &str) -> Vec<String> {
    let output = Command::new(PLAIT).args(["explain", "--stages", stage, "--bytes", bytes]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let listing = String::from_utf8(output.stdout).unwrap();
    let texts = listing.lines().skip(1).map(|line| line.trim_start().split_once("  ").unwrap().1);
    // Padding depends on where the code lands.
    let texts = texts.filter(|text| !text.contains("nop") && *text != "xchg ax, ax").map(without_host_addresses);
    texts.fold(Vec::new(), for_any_vendor)
}

/// AMD's processors test a difference in RCX with `loop`, and Intel's test one that is less by 1 with `jrcxz` and a jump.
fn for_any_vendor(mut texts: Vec<String>, text: String) -> Vec<String> {
    texts.push(text);
    let length = match &texts[..] {
        [.., difference, test] if difference.starts_with("lea rcx") && test == "loop" => 2,
        [.., difference, test, jump] if difference.starts_with("lea rcx") && test == "jrcxz" && jump == "jmp" => 3,
        _ => return texts,
    };
    texts.splice(texts.len() - length.., ["lea rcx, [..]".into(), "loop".into()]);
    texts
}

fn without_host_addresses(text: &str) -> String {
    let (mnemonic, operands) = text.split_once(' ').unwrap_or((text, ""));
    if (mnemonic.starts_with('j') || ["call", "loop"].contains(&mnemonic))
        && operands.starts_with(|it: char| it.is_ascii_digit())
    {
        return mnemonic.into();
    }
    let Some((before, rest)) = text.split_once('[') else { return text.into() };
    let (address, after) = rest.split_once(']').unwrap();
    let is_far = address.rsplit_once("0x").is_some_and(|(_, digits)| digits.len() > 6);
    if before.ends_with("gs:") || is_far { format!("{before}[..]{after}") } else { text.into() }
}

#[test]
fn host_code_is_as_recorded() {
    if !is_x86_feature_detected!("bmi2") {
        return eprintln!("skipped: the records are of code for a host with BMI2");
    }
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hot_blocks")).unwrap();
    let paths: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    assert!(!paths.is_empty());
    for path in paths {
        let text = fs::read_to_string(&path).unwrap();
        let (code, recorded) = text.split_once(COUNTS).unwrap_or((&text, ""));
        let bytes: String = code.lines().filter_map(|line| line.split('#').next()).collect::<Vec<_>>().join(" ");
        let host = instructions(&bytes, "host");
        let mut record = format!(" {} guest instructions, {} host\n", instructions(&bytes, "x86").len(), host.len());
        record.extend(host.iter().map(|text| format!("#   {text}\n")));
        if std::env::var_os("BLESS").is_some() {
            fs::write(&path, format!("{code}{COUNTS}{record}")).unwrap();
        } else {
            assert_eq!(record, recorded, "{}", path.display());
        }
    }
}
