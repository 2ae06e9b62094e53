//! What an instruction demands of a CPU, which for a few is less than the extension that defines them.

use iced_x86::{Code, Mnemonic};
use plait_frontend::features::{Features, extension_of};

/// Whether compilers emit it for any x86-64, because older processors read it as something that serves as well: `tzcnt`
/// as `bsf`, and the rest as a nop. Not so `lzcnt`, which they read as `bsr`, with another result.
fn is_accepted_everywhere(code: Code) -> bool {
    use Mnemonic::*;
    matches!(
        code.mnemonic(),
        Tzcnt | Endbr32 | Endbr64 | Rdsspd | Rdsspq | Cldemote | Prefetchwt1 | Prefetchit0 | Prefetchit1
    )
}

/// One that plait does not implement is never completed, and so never counted.
pub fn features(code: Code) -> Features {
    Features::needed_by(code).filter(|_| !is_accepted_everywhere(code)).unwrap_or_default()
}

pub fn extension(code: Code) -> String {
    extension_of(if is_accepted_everywhere(code) { Code::Nopd } else { code })
}

/// `Debug` would give the same, from a table of pointers that every start of plait would have to relocate.
pub fn mnemonic(code: Code) -> String {
    code.op_code().instruction_string().split(' ').next().unwrap_or_default().to_ascii_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mnemonics_are_the_decoders() {
        use iced_x86::EncodingKind::{EVEX, Legacy, VEX};
        // The decoder is built without the other encodings.
        let is_decoded =
            |code: &Code| code.op_code().is_instruction() && [Legacy, VEX, EVEX].contains(&code.encoding());
        for code in Code::values().filter(is_decoded) {
            assert_eq!(mnemonic(code), format!("{:?}", code.mnemonic()).to_ascii_lowercase());
        }
    }
}
