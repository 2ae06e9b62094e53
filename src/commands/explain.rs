//! `plait explain`: shows a region at every stage of its translation.

use std::cmp::Reverse;
use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, ValueEnum};
use iced_x86::{Decoder, DecoderOptions, FlowControl};
use plait_frontend::form::{BlockCounts, RegionBuilder};
use plait_frontend::ir::Region;
use plait_frontend::lift::LiftOptions;
use plait_profile::record::{Counts, Lifted, Recording, disassemble};
use plait_profile::render::grouped;
use plait_runtime::dispatcher::Options;
use plait_runtime::host::HostCompiler;
use plait_symbols::printable;
use plait_translator::{Hints, Translation, Translator, bundle, strand};

use super::Failure;
use super::counted::{Counted, Finished, never_ran};
use plait_tool::command_line::{EngineOptions, GuestOptions, STDOUT, number_in, option, write};

/// Where `--bytes` are taken to be.
const ORIGIN: u64 = 0x1000;
const MAX_BYTES: usize = 64 << 10;

/// Shows the x86, IR, strands, bundles and host code of a region
#[derive(Args)]
#[command(after_help = "Examples:
  plait explain --hottest 2 -- gzip -k notes.txt
  plait explain --function main --format dot -o main.dot -- ./program
  plait explain --machine itanium2 --bytes '48 03 07 48 8b 7f 08 48 85 ff 75 f4 c3'")]
#[command(mut_arg("command", |program| program.required(false).required_unless_present("bytes")))]
pub struct Explain {
    /// Runs PROG, and shows the regions of this function
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    function: Option<String>,
    /// Runs PROG, and shows the N regions that ran most instructions [default: 1, or all of --function]
    #[arg(long, value_name = "N", value_parser = number_in(1..=usize::MAX))]
    hottest: Option<usize>,
    /// Shows machine code given in hexadecimal. It starts at 0x1000, and its loops are taken to be hot
    #[arg(long, value_name = "HEX", conflicts_with_all = ["function", "hottest", "command"])]
    bytes: Option<String>,
    /// Writes to FILE, and not to stdout
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    view: View,
    #[command(flatten)]
    counted: Counted,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

#[derive(Args, Clone)]
struct View {
    /// The stages to show [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    stages: Vec<Stage>,
    #[arg(long, default_value = "text", ignore_case = true)]
    format: Format,
    /// Translates as for a guest that has threads or shared memory
    #[arg(long)]
    shared_memory: bool,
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

/// A region's instructions and its text, as each process of a guest hands them in.
type Explained = (u64, Result<String, String>);

impl Explain {
    pub fn execute(self) -> Result<i32, Failure> {
        let Some(hex) = &self.bytes else { return self.explain_program() };
        let output = self.engine.files().output_or(self.output.as_deref(), STDOUT)?;
        let options = self.engine.resolve()?;
        let bytes = parse_hex(hex).map_err(|message| Failure::own(format!("--bytes: {message}")))?;
        let mut lifted = Region::default();
        let mut builder = RegionBuilder::new(LiftOptions { features: options.model.features() })
            .with_inlining(options.techniques.inlining_for(&options.machine));
        builder.region(&mut (ORIGIN, &bytes[..]), &LoopNests::new(&bytes), ORIGIN, &mut lifted);
        write(&output, self.view.render(&disassemble(&bytes, ORIGIN), &lifted, &options).map_err(Failure::own)?);
        Ok(0)
    }

    fn explain_program(&self) -> Result<i32, Failure> {
        let most = self.hottest.unwrap_or(if self.function.is_some() { usize::MAX } else { 1 });
        let mut launch = self.guest.launch_as("explain", &self.engine)?;
        let output = self.guest.files(&launch, &self.engine)?.output_or(self.output.as_deref(), STDOUT)?;
        launch.relaunch.extend(self.view.to_args().chain([option("hottest", most.to_string())]));
        launch.relaunch.extend(self.function.iter().map(|name| option("function", name)));

        let (view, function) = (self.view.clone(), self.function.clone());
        let write_up = move |counts: Counts| {
            let view = View { shared_memory: view.shared_memory || counts.has_threads(), ..view.clone() };
            let explain = |Lifted { name, instructions, x86, code }| -> Explained {
                let heading = format!("// {}: {} instructions\n", printable(&name), grouped(instructions));
                (instructions, view.render(&x86, &code, &counts.process.launch.engine).map(|text| heading + &text))
            };
            let explained: Vec<_> = counts.lifted(function.as_deref(), most).into_iter().map(explain).collect();
            serde_json::to_vec(&explained).unwrap_or_default()
        };
        self.counted.run(launch, Recording::default(), write_up, |Finished { parts, .. }| {
            let parts = parts.finished.iter().map(|part| serde_json::from_slice::<Vec<Explained>>(part));
            let mut regions = parts.collect::<Result<Vec<_>, _>>().map_err(Failure::own)?.concat();
            if regions.is_empty() {
                let all_cold = || "no code ran often enough to be optimised; try a lower --hot-threshold".into();
                return Err(Failure::own(self.function.as_deref().map_or_else(all_cold, |name| never_ran(name, &[]))));
            }
            regions.sort_by_key(|(instructions, _)| Reverse(*instructions));
            let texts = regions.into_iter().take(most).map(|(_, text)| text);
            write(&output, texts.collect::<Result<Vec<_>, _>>().map_err(Failure::own)?.join("\n"));
            Ok(())
        })
    }
}

impl View {
    fn to_args(&self) -> impl Iterator<Item = OsString> {
        let stages = self.stages.iter().map(|stage| ("stages", stage.to_possible_value()));
        let choices = stages.chain([("format", self.format.to_possible_value())]);
        let choices = choices.filter_map(|(name, value)| Some(option(name, value?.get_name())));
        choices.chain(self.shared_memory.then(|| "--shared-memory".into()))
    }

    fn render(&self, x86: &[(u64, String)], lifted: &Region, options: &Options) -> Result<String, String> {
        let translation = &mut Translation { code: lifted.clone(), ..Translation::default() };
        let hints = Hints { memory_is_shared: self.shared_memory, ..Hints::default() };
        Translator::new(options.machine.clone(), options.techniques)
            .for_guest(options.model.features())
            .optimise(translation, &hints);
        if self.format == Format::Dot {
            return Ok(strand::Drawing(translation).on(&options.machine).to_string());
        }
        let machine = &options.machine;
        let mut sections = Vec::new();
        for stage in if self.stages.is_empty() { Stage::value_variants() } else { &self.stages } {
            sections.push(match stage {
                Stage::X86 => format!("// x86\n{}", listing(x86)),
                Stage::Ir => format!("// IR\n{lifted}"),
                Stage::Strands => format!("// strands\n{}", strand::Listing(translation).on(machine)),
                Stage::Bundles => {
                    format!("// bundles for {}\n{}", machine.name, bundle::Listing { translation, machine })
                }
                Stage::Host => {
                    let code = HostCompiler::for_guest(options.model.features(), machine.alat_entries)
                        .map(|mut compiler| compiler.compile_from(lifted, &translation.code))
                        .map_err(|error| format!("cannot compile: {error}"))?;
                    format!("// host code\n{}", listing(&disassemble(&code, 0)))
                }
            });
        }
        Ok(sections.join("\n"))
    }
}

fn listing(instructions: &[(u64, String)]) -> String {
    instructions.iter().map(|(address, text)| format!("{address:8x}  {text}\n")).collect()
}

fn parse_hex(text: &str) -> Result<Vec<u8>, String> {
    let (text, mut bytes) = (text.to_ascii_lowercase(), Vec::new());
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
        1..=MAX_BYTES => Ok(bytes),
        _ => Err(format!("there may be at most {MAX_BYTES} bytes")),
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

impl BlockCounts for LoopNests {
    fn count(&self, address: u64) -> u32 {
        const DEEPEST: usize = 4;
        let depth = self.loops.iter().filter(|span| span.contains(&address)).take(DEEPEST).count();
        if self.code.contains(&address) { 100 * 10u32.pow(depth as u32) } else { 0 }
    }

    fn is_optimised(&self, _address: u64) -> bool {
        false
    }
}
