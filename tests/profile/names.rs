//! Where names come from, and what is left when they are missing or damaged.

use crate::{Scratch, function, guest};

#[test]
fn stripped_code_is_split_by_its_unwind_table_or_named_by_a_debug_file() {
    let (scratch, program) = (Scratch::new(), guest("calls_end_in_every_way"));
    scratch.stdout_of(&format!("cp {program:?} program"));
    let whole = scratch.profile("-- ./program alone");
    let work = function(&whole, "work");

    scratch.stdout_of("objcopy --only-keep-debug --compress-debug-sections program program.debug; strip program");
    let stripped = scratch.profile("-- ./program alone");
    assert_eq!(function(&stripped, &format!("program+{:#x}", work.address)).own.instructions, work.own.instructions);

    scratch.stdout_of("objcopy --add-gnu-debuglink=program.debug program");
    assert_eq!(function(&scratch.profile("-- ./program alone"), "work"), work);
}

#[test]
fn damaged_debug_information_costs_only_names() {
    let (scratch, bytes) = (Scratch::new(), std::fs::read(guest("calls_end_in_every_way")).unwrap());
    // Nothing from the compiler's comment on is loaded: DWARF, symbols and section headers.
    let unloaded = bytes.windows(5).position(|window| window == b"GCC: ").unwrap();
    let mut random = fastrand::Rng::with_seed(6);
    let mut damaged = |changes: usize| {
        let mut bytes = bytes.clone();
        for _ in 0..changes {
            let at = random.usize(unloaded..bytes.len());
            bytes[at] = random.choice([0, 0x80, 0xff, bytes[at] ^ 1, bytes[at].wrapping_add(16)]).unwrap();
        }
        std::fs::write(scratch.path("program"), bytes).unwrap();
        scratch.stdout_of("chmod +x program");
    };
    let counts = [0, 30, 300, 3000].map(|changes| {
        damaged(changes);
        scratch.profile("-- ./program alone").instructions
    });
    assert_eq!(counts, [counts[0]; 4]);

    for round in 0..300 {
        damaged(1 + round / 3);
        let Some(object) = plait_symbols::Object::open(&scratch.path("program")) else { continue };
        for address in (0x1000..0x2000).step_by(61) {
            assert!(object.function_at(address).contains(&address) && !object.name_at(address).is_empty());
            object.line_at(address);
        }
    }
}

#[test]
fn rust_names_are_demangled() {
    let scratch = Scratch::new();
    let source = r#"void parse(void) __asm__("_ZN5crate6reader5parse17h0123456789abcdefE");
        void parse(void) {}
        int main(void) { parse(); }"#;
    scratch.compile("gcc -xc", source);
    assert_eq!(scratch.profile("--only-in reader::parse -- ./program").functions[0].name, "crate::reader::parse");
}

#[test]
fn a_program_that_is_deleted_or_replaced_keeps_its_names_and_lines() {
    let scratch = Scratch::new();
    for (name, blank_lines) in [("first", ""), ("second", "\n\n")] {
        scratch.compile("gcc -xc -g", &format!("{blank_lines}void {name}(void) {{}}\nint main(void) {{ {name}(); }}"));
        scratch.stdout_of(&format!("mv program {name}"));
    }
    let profile =
        scratch.profile("-- sh -c 'for name in first second; do mv $name program; ./program; done; rm program'");
    for (name, line) in [("first", 1), ("second", 3)] {
        let function = function(&profile, name);
        assert_eq!((function.calls, function.line), (1, Some(line)), "{name}");
        assert!(function.code.iter().all(|span| span.line.is_some() && !span.bytes.is_empty()), "{name}");
    }
}
