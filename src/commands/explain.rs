//! `plait explain`: shows a region at every stage of its translation.

use std::fmt::Write as _;
use std::io::Write as _;
use std::ops::Range;

use clap::{Args, ValueEnum};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Formatter, IntelFormatter};
use plait_frontend::form::{Former, Heat};
use plait_frontend::ir::Region;
use plait_frontend::lift::LiftOptions;
use plait_runtime::engine::Options;
use plait_runtime::x86_64::HostCompiler;
use plait_translator::{Hints, Translation, Translator, bundle, strand};

use super::Failure;
use super::options::EngineOptions;

/// Where `--bytes` are taken to be.
const ORIGIN: u64 = 0x1000;
const MOST_BYTES: usize = 64 << 10;

/// Shows the x86, IR, strands, bundles and host code of a region
#[derive(Args)]
#[command(after_help = "Example:\n  plait explain --machine itanium2 --bytes '48 03 07 48 8b 7f 08 48 85 ff 75 f4 c3'")]
pub struct Explain {
    /// Machine code, in hexadecimal. It starts at 0x1000, and its loops are taken to be hot
    #[arg(long, value_name = "HEX")]
    bytes: String,
    /// The stages to show [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    stages: Vec<Stage>,
    #[arg(long, default_value = "text")]
    format: Format,
    /// Translates as for a guest that has threads or shared memory
    #[arg(long)]
    shared_memory: bool,
    #[command(flatten)]
    engine: EngineOptions,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Stage {
    X86,
    Ir,
    Strands,
    Bundles,
    Host,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    /// The strands as a Graphviz graph
    Dot,
}

/// One region, at every stage.
struct Explanation {
    x86: String,
    lifted: Region,
    translation: Translation,
}

impl Explain {
    pub fn execute(self) -> Result<i32, Failure> {
        let options = self.engine.resolve()?;
        let bytes = parse_hex(&self.bytes).map_err(|message| Failure::own(format!("--bytes: {message}")))?;
        let mut lifted = Region::default();
        let mut former = Former::new(LiftOptions { features: options.model.features() });
        former.region(&mut (ORIGIN, &bytes[..]), &LoopNests::new(&bytes), ORIGIN, &mut lifted);

        let mut translation = Translation { code: lifted.clone(), ..Translation::default() };
        let hints = Hints { memory_is_shared: self.shared_memory, ..Hints::default() };
        Translator::new(options.machine.clone(), options.techniques).optimise(&mut translation, &hints);
        let text = self.render(&Explanation { x86: disassemble(&bytes, ORIGIN), lifted, translation }, &options)?;
        match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                Err(Failure::own(format!("cannot write: {error}")))
            }
            _ => Ok(0),
        }
    }

    fn render(&self, explanation: &Explanation, options: &Options) -> Result<String, Failure> {
        let Explanation { x86, lifted, translation } = explanation;
        if self.format == Format::Dot {
            return Ok(strand::Drawing(translation).to_string());
        }
        let machine = &options.machine;
        let mut sections = Vec::new();
        for stage in if self.stages.is_empty() { Stage::value_variants() } else { &self.stages } {
            sections.push(match stage {
                Stage::X86 => format!("// x86\n{x86}"),
                Stage::Ir => format!("// IR\n{lifted}"),
                Stage::Strands => format!("// strands\n{}", strand::Listing(translation)),
                Stage::Bundles => {
                    format!("// bundles for {}\n{}", machine.name, bundle::Listing { translation, machine })
                }
                Stage::Host => {
                    let code = HostCompiler::new(machine.alat_entries)
                        .map(|mut compiler| compiler.compile(&translation.code))
                        .map_err(|error| Failure::own(format!("cannot compile: {error}")))?;
                    format!("// host code\n{}", disassemble(&code, 0))
                }
            });
        }
        Ok(sections.join("\n"))
    }
}

fn parse_hex(text: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    for word in text.split(|letter: char| letter.is_whitespace() || letter == ',').filter(|word| !word.is_empty()) {
        let digits = word.strip_prefix("0x").unwrap_or(word).replace("\\x", "");
        let digit = |letter: char| letter.to_digit(16).ok_or_else(|| format!("{letter:?} is not a hexadecimal digit"));
        let digits = digits.chars().map(digit).collect::<Result<Vec<_>, _>>()?;
        if digits.len() % 2 != 0 {
            return Err("each byte needs two digits".into());
        }
        bytes.extend(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8));
    }
    match bytes.len() {
        0 => Err("there are no bytes".into()),
        1..=MOST_BYTES => Ok(bytes),
        _ => Err(format!("there may be at most {MOST_BYTES} bytes")),
    }
}

/// Stands in for counts, for code that has never run: each loop multiplies them by ten.
struct LoopNests {
    code: Range<u64>,
    loops: Vec<Range<u64>>,
}

impl LoopNests {
    fn new(bytes: &[u8]) -> LoopNests {
        let instructions = Decoder::with_ip(64, bytes, ORIGIN, DecoderOptions::NONE).into_iter();
        let branches = instructions.filter(|instruction| {
            matches!(instruction.flow_control(), FlowControl::ConditionalBranch | FlowControl::UnconditionalBranch)
        });
        let loops = branches.map(|branch| branch.near_branch_target()..branch.next_ip());
        LoopNests {
            code: ORIGIN..ORIGIN + bytes.len() as u64,
            loops: loops.filter(|span| span.start >= ORIGIN).collect(),
        }
    }
}

impl Heat for LoopNests {
    fn count(&self, address: u64) -> u32 {
        const DEEPEST: usize = 4;
        let depth = self.loops.iter().filter(|span| span.contains(&address)).take(DEEPEST).count();
        if self.code.contains(&address) { 100 * 10u32.pow(depth as u32) } else { 0 }
    }

    fn is_optimised(&self, _address: u64) -> bool {
        false
    }
}

fn disassemble(bytes: &[u8], address: u64) -> String {
    let mut formatter = IntelFormatter::new();
    let style = formatter.options_mut();
    style.set_hex_prefix("0x");
    style.set_hex_suffix("");
    style.set_uppercase_hex(false);
    style.set_branch_leading_zeros(false);
    style.set_show_branch_size(false);
    style.set_space_after_operand_separator(true);
    let mut text = String::new();
    for instruction in Decoder::with_ip(64, bytes, address, DecoderOptions::NONE) {
        let _ = write!(text, "{:8x}  ", instruction.ip());
        formatter.format(&instruction, &mut text);
        text.push('\n');
    }
    text
}
