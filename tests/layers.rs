//! The project's dependencies point one way, and nothing in it uses the names that are kept only for released programs.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Each may use only those before it.
const CORE_CRATES: [&str; 4] = ["frontend", "vector", "translator", "runtime"];
/// Tools' code that a released path keeps in a crate of the core.
const TOOL_MODULES: [(&str, &str); 2] = [("frontend", "call_events"), ("runtime", "call_graph")];
/// The only lines, beside re-exports, in which the core names `compat`: released structs have these fields.
const RELEASED_FIELDS: [&str; 4] = [
    "pub tallies: crate::compat::Tallies,",
    "pub watcher: Option<Box<dyn crate::compat::Watcher>>,",
    "pub monitors: Vec<Arc<dyn crate::compat::Monitor>>,",
    "let all = tools.iter().cloned().chain(crate::compat::hooks_for_deprecated_fields(&options));",
];

/// For each top-level module of a crate, those that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// Every Rust file under `directory`, by its path from there, without its comments.
fn sources(directory: &Path) -> Vec<(PathBuf, String)> {
    let (mut found, mut waiting) = (Vec::new(), vec![directory.to_owned()]);
    while let Some(path) = waiting.pop() {
        if path.is_dir() && !path.ends_with("target") && !path.ends_with(".git") {
            waiting.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code: Vec<_> =
                text.lines().filter(|line| !line.trim_start().starts_with("//")).map(str::trim).collect();
            found.push((path.strip_prefix(directory).unwrap().to_owned(), code.join("\n")));
        }
    }
    found
}

fn is_re_export(line: &str) -> bool {
    line.starts_with("pub use ") && line.contains("compat::")
}

/// The first name of each path in the tree at the start of `text`: `a::b` has `a`, and `{a::{b, c}, d}` has `a` and `d`.
fn first_names(text: &str) -> Vec<&str> {
    fn name(text: &str) -> &str {
        text.trim_start().split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap()
    }
    if !text.starts_with('{') {
        return vec![name(text)];
    }
    let (mut names, mut depth) = (Vec::new(), 0);
    for (index, letter) in text.char_indices() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        match (letter, depth) {
            (_, 0) => break,
            ('{' | ',', 1) => names.push(name(&text[index + 1..])),
            _ => {}
        }
    }
    names
}

fn imports(files: &[(PathBuf, String)]) -> Imports {
    let top_level =
        |path: &Path| Path::new(path.iter().next().unwrap()).file_stem().unwrap().to_str().unwrap().to_owned();
    let mut imports: Imports = files.iter().map(|(path, _)| (top_level(path), BTreeSet::new())).collect();
    imports.remove("lib");
    let modules: BTreeSet<String> = imports.keys().cloned().collect();
    for (path, code) in files.iter().filter(|(path, _)| top_level(path) != "lib") {
        let lines = code.lines().filter(|line| !is_re_export(line) && !RELEASED_FIELDS.contains(line));
        let code = lines.collect::<Vec<_>>().join("\n");
        let depth = path.iter().count() - usize::from(path.ends_with("mod.rs"));
        for root in ["crate::".to_owned(), "super::".repeat(depth)] {
            let names = code.match_indices(&root).flat_map(|(index, _)| first_names(&code[index + root.len()..]));
            let others = names.filter(|&name| modules.contains(name) && name != top_level(path));
            imports.get_mut(&top_level(path)).unwrap().extend(others.map(String::from));
        }
    }
    imports
}

/// What is left when modules that import no remaining one are taken away, again and again.
fn modules_on_or_above_a_cycle(mut imports: Imports) -> Vec<String> {
    while let Some(leaf) = imports.iter().find(|(_, used)| used.iter().all(|it| !imports.contains_key(it))) {
        let leaf = leaf.0.clone();
        imports.remove(&leaf);
    }
    imports.into_keys().collect()
}

fn imports_of(name: &str) -> Imports {
    imports(&sources(&Path::new(ROOT).join(name).join("src")))
}

#[test]
fn the_runtimes_modules_have_no_cycle() {
    let imports = imports_of("runtime");
    assert!(imports["linux"].contains("dispatcher") && imports["dispatcher"].contains("host"), "{imports:#?}");
    assert_eq!(modules_on_or_above_a_cycle(imports.clone()), [""; 0], "{imports:#?}");
}

#[test]
fn a_cycle_is_found_however_it_is_written() {
    let ways = [
        ("low/mod.rs", "use crate::high::Thing;"),
        ("low/mod.rs", "use super::high;"),
        ("low/inner.rs", "use super::super::high;"),
        ("low/inner.rs", "use crate::{\nlow::{a, b},\nhigh::Thing,\n};"),
        ("low.rs", "fn f() { crate::high::g() }"),
    ];
    let cycle = |path: &str, code: &str| {
        let files = [(path, code), ("high.rs", "use crate::low;")].map(|(path, code)| (path.into(), code.into()));
        modules_on_or_above_a_cycle(imports(&files))
    };
    for (path, code) in ways {
        assert_eq!(cycle(path, code), ["high", "low"], "{code}");
    }
    assert_eq!(cycle("low/inner.rs", "use super::high;\nuse crate::low::{high};"), [""; 0]);
}

#[test]
fn the_core_imports_no_tool() {
    for (level, name) in CORE_CRATES.into_iter().enumerate() {
        let manifest = fs::read_to_string(Path::new(ROOT).join(name).join("Cargo.toml")).unwrap();
        for used in manifest.lines().filter_map(|line| line.strip_prefix("plait-")?.split(['.', ' ']).next()) {
            assert!(CORE_CRATES[..level].contains(&used), "{name} depends on plait-{used}");
        }
        let is_core = |path: &Path| {
            let first = Path::new(path.iter().next().unwrap()).file_stem().unwrap();
            first != "compat" && !TOOL_MODULES.iter().any(|&(owner, module)| owner == name && first == module)
        };
        for (path, code) in sources(&Path::new(ROOT).join(name).join("src")).iter().filter(|(path, _)| is_core(path)) {
            for (_, module) in TOOL_MODULES {
                let line = code.lines().find(|line| line.contains(module) && *line != format!("pub mod {module};"));
                assert_eq!(line, None, "{name}/src/{} imports a tool", path.display());
            }
        }
    }
}

#[test]
fn the_host_back_end_is_reached_only_through_its_interface() {
    for (path, code) in sources(&Path::new(ROOT).join("runtime/src")) {
        let has_host_code = ["x86_64::", "asm!(", "dynasm!(", "std::arch"].iter().any(|sign| code.contains(sign));
        assert!(!has_host_code || path.starts_with("host/x86_64"), "{}", path.display());
    }
}

/// The compiler warns of most uses, but not of those through a re-export.
#[test]
fn nothing_uses_compat() {
    let old_paths =
        ["engine", "counting", "epic", "interpret", "x86_64"].map(|module| format!("plait_runtime::{module}::"));
    let old_names =
        ["Heat", "Waypoint", "Leave", "Passage", "Subject", "Stranded", "Flaw", "FlawKind", "Names", "nudge"];
    let is_exempt = |path: &Path| path.to_str().unwrap().contains("compat") || path.ends_with("tests/layers.rs");
    for (path, code) in sources(Path::new(ROOT)).iter().filter(|(path, _)| !is_exempt(path)) {
        for line in code.lines().filter(|line| !is_re_export(line) && !RELEASED_FIELDS.contains(line)) {
            let imports_old_name = line.starts_with("use plait_")
                && line.split(|it: char| !it.is_alphanumeric()).any(|word| old_names.contains(&word));
            let has_old_path = line.contains("compat::") || old_paths.iter().any(|old| line.contains(old));
            assert!(!imports_old_name && !has_old_path, "{}: {line}", path.display());
        }
    }
}
