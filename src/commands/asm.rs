//! `plait asm`: checks bundles that are written as text, and runs them.

use std::io;
use std::path::PathBuf;

use clap::Args;
use plait_frontend::ir::{Bank, Opcode, Reg};
use plait_runtime::cpu::Cpu;
use plait_runtime::cpu::ExitReason;
use plait_runtime::dispatcher::{Options, Standalone};
use plait_runtime::memory::access::Fault;
use plait_translator::machine::Machine;
use plait_translator::text::{self, Assembly, TextError};

use super::Failure;
use plait_tool::command_line::{EngineOptions, STDERR, STDOUT, number, open_input, print};

/// The status when the text, or its run, is at fault.
const REJECTED: i32 = 1;
/// Keeps the JIT's code for one region within its cache.
const MAX_INSTRUCTIONS_RUN: usize = 4096;
const STACK_TOP: u64 = 0x2000_0000;
const STACK_BYTES: usize = 1 << 20;
/// IA-64's, and the guest's.
const STACK_POINTERS: [Reg; 2] = [Bank::Integer.reg(12), Reg::RSP];

/// Checks bundles written as text, and runs them
#[derive(Args)]
#[command(
    mut_arg("machine", |arg| arg.help("The machine that the bundles are for [default: itanium2]")),
    after_help = "Exits 1 if the text is wrong or its run faults.\n\n\
                  Example:\n  plait asm --run --engine epic --set r14=20 examples/fibonacci.s"
)]
pub struct Asm {
    /// Runs the text, and prints the static registers that it changed
    #[arg(long)]
    run: bool,
    /// Prints the text with every bundle, nop and stop written out
    #[arg(long)]
    print: bool,
    /// Gives a register a value before the run
    #[arg(long, value_name = "REG=VALUE", value_parser = parse_setting, requires = "run")]
    set: Vec<(Reg, u64)>,
    /// The text, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Asm {
    pub fn execute(self) -> Result<i32, Failure> {
        let name = self.file.display().to_string();
        let text = self.read().map_err(|error| Failure::own(format!("cannot read {:?}: {error}", self.file)))?;
        let mut options = self.engine.resolve()?;
        self.engine.files().reading(&self.file).output(STDOUT)?;
        let assembly = match self.assemble(&text, &mut options.machine) {
            Ok(assembly) => assembly,
            Err(errors) => return Ok(reject(&name, &errors)),
        };
        if self.print {
            print(STDOUT, &assembly.listing);
        } else if !self.run {
            let Assembly { instructions, bundles, groups, .. } = assembly;
            let counts =
                [(instructions, "instruction"), (bundles, "bundle"), (groups, "group")].map(counted).join(", ");
            print(STDOUT, &format!("{name}: valid for {}: {counts}\n", options.machine.name));
        }
        if self.run { self.run(&assembly, options, &name) } else { Ok(0) }
    }

    fn read(&self) -> io::Result<String> {
        plait_translator::read_source(open_input(&self.file)?, text::LARGEST_TEXT)
    }

    /// With no `--machine`, text is for `itanium2`, unless `plait explain` printed it for another.
    fn assemble(&self, text: &str, machine: &mut Machine) -> Result<Assembly, Vec<TextError>> {
        let (name, text) = explained_bundles(text).unwrap_or(("itanium2", text.into()));
        if self.engine.machine.is_none()
            && let Some(named) = Machine::named(name)
        {
            *machine = named;
        }
        text::assemble(&text, machine)
    }

    fn run(&self, assembly: &Assembly, options: Options, name: &str) -> Result<i32, Failure> {
        let cannot = |error: io::Error| Failure::own(format!("cannot run {name}: {error}"));
        let options = Options { cache_bytes: *Options::CACHE_SIZES.end(), ..options };
        let mut engine = Standalone::new(&options).map_err(cannot)?;
        if let Err(error) = check_runnable(assembly, &engine) {
            return Ok(reject(name, &[error]));
        }
        Standalone::map(text::DATA_ADDRESS, &assembly.data).map_err(cannot)?;
        Standalone::map(STACK_TOP - STACK_BYTES as u64, &vec![0; STACK_BYTES]).map_err(cannot)?;

        let mut cpu = Cpu::new();
        // IA-64 lets a function use the sixteen bytes above its stack pointer.
        let settings = STACK_POINTERS.map(|reg| (reg, STACK_TOP - 16)).into_iter().chain(self.set.iter().copied());
        for (reg, value) in settings {
            cpu.regs[reg] = value;
        }
        cpu.regs.rip = text::START_OF_TEXT;
        let before = cpu.regs.clone();
        let left = engine.run(&assembly.runnable(&options.machine), &mut cpu).map_err(cannot)?;

        let ended = left == ExitReason::Next && cpu.regs.rip == text::END_OF_TEXT;
        let describe = |reg: Reg| match cpu.regs[reg] {
            _ if ended && cpu.regs[text::final_nat_of(reg)] != 0 => Some(format!("r{} = NaT\n", reg.number())),
            value if value != before[reg] => Some(format!("r{} = {} ({value:#x})\n", reg.number(), value as i64)),
            _ => None,
        };
        match left {
            ExitReason::Fault(fault) => {
                return Ok(reject(
                    name,
                    &[TextError { line: cpu.regs.rip as usize, message: explain_fault(fault, &cpu) }],
                ));
            }
            ExitReason::Event { event, .. } => {
                report(&format!("{name}:{}: stopped for `{}`", cpu.regs.rip, event.name()))
            }
            _ if !ended => report(&format!("{name}: left for guest address {:#x}", cpu.regs.rip)),
            _ => {}
        }
        print(
            STDOUT,
            &(0..text::STATIC_REGISTERS).filter_map(|number| describe(Bank::Integer.reg(number))).collect::<String>(),
        );
        let (failures, frames) = (&cpu.failures, &cpu.frames);
        report(&format!(
            "NaT recoveries: {}, ALAT misses: {}, registers spilled: {}, filled: {}",
            failures.nat_recoveries, failures.alat_misses, frames.spills, frames.fills
        ));
        Ok(0)
    }
}

/// If `plait explain` printed the text: the name of its machine, and the text with every other section blanked out.
fn explained_bundles(text: &str) -> Option<(&str, String)> {
    let heading = |(index, line)| Some((index, str::strip_prefix(line, "// bundles for ")?.trim()));
    let (start, name) = text.lines().enumerate().find_map(heading)?;
    let section = text.lines().skip(start).take_while(|line| !line.starts_with("// host code"));
    Some((name, "\n".repeat(start) + &section.collect::<Vec<_>>().join("\n")))
}

fn report(line: &str) {
    print(STDERR, &format!("{line}\n"));
}

fn reject(name: &str, errors: &[TextError]) -> i32 {
    for error in errors {
        report(&format!("{name}:{}: error: {}", error.line, error.message));
    }
    REJECTED
}

fn counted((count, noun): (usize, &str)) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn check_runnable(assembly: &Assembly, engine: &Standalone) -> Result<(), TextError> {
    let code = &assembly.translation.code;
    if assembly.instructions > MAX_INSTRUCTIONS_RUN {
        return Err(TextError { line: 1, message: format!("at most {MAX_INSTRUCTIONS_RUN} instructions can be run") });
    }
    code.ops.iter().try_for_each(|op| {
        let reason = match op.opcode {
            Opcode::X87(_) | Opcode::CountDown => "it needs a guest program",
            _ if engine.host_lacks(op) => "the host has no such instruction",
            _ => return Ok(()),
        };
        Err(TextError { line: code[op.site].address as usize, message: format!("`{op}` cannot be run: {reason}") })
    })
}

fn explain_fault(fault: Fault, cpu: &Cpu) -> String {
    match fault.signal {
        libc::SIGILL if cpu.frames.is_full() => "the register stack overflowed".into(),
        libc::SIGILL => "a NaT was used without a check".into(),
        libc::SIGFPE => "a division or floating-point operation trapped".into(),
        _ if fault.code == libc::SI_KERNEL => "an address is misaligned or not canonical".into(),
        _ => format!("memory at {:#x} cannot be accessed", fault.address),
    }
}

fn parse_setting(text: &str) -> Result<(Reg, u64), String> {
    let (name, value) = text.split_once('=').ok_or("expected a register, `=` and a number")?;
    let reg = Reg::named(&name.trim().to_ascii_lowercase())
        .filter(|reg| !reg.is_vector())
        .ok_or("expected an integer register or a predicate")?;
    let value = match value.trim().strip_prefix('-') {
        Some(magnitude) => {
            0i64.checked_sub_unsigned(number(magnitude)?).ok_or("it is too far below 0")?.cast_unsigned()
        }
        None => number(value)?,
    };
    Ok((reg, value))
}
