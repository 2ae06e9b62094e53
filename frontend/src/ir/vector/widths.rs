//! The rows whose operands differ in width.

use super::VectorOp::{self, *};
use crate::ir::Size;

impl VectorOp {
    /// How many times wider the result's lanes are than the source's, if they are wider.
    pub fn widening(self) -> Option<u8> {
        match self {
            Pmovsxbw | Pmovzxbw | Pmovsxwd | Pmovzxwd | Pmovsxdq | Pmovzxdq | Cvtdq2pd | Cvtps2pd | Vcvtph2ps
            | Vcvtudq2pd | Vcvtps2qq | Vcvtps2uqq | Vcvttps2qq | Vcvttps2uqq => Some(2),
            Pmovsxbd | Pmovzxbd | Pmovsxwq | Pmovzxwq => Some(4),
            Pmovsxbq | Pmovzxbq => Some(8),
            _ => None,
        }
    }

    /// The same, if they are narrower.
    pub fn narrowing(self) -> Option<u8> {
        match self {
            Vpmovwb | Vpmovswb | Vpmovuswb | Vpmovdw | Vpmovsdw | Vpmovusdw | Vpmovqd | Vpmovsqd | Vpmovusqd
            | Cvtpd2ps | Cvtpd2dq | Cvttpd2dq | Vcvtpd2udq | Vcvttpd2udq | Vcvtqq2ps | Vcvtuqq2ps | Vcvtps2ph
            | Vcvtneps2bf16 => Some(2),
            Vpmovdb | Vpmovsdb | Vpmovusdb | Vpmovqw | Vpmovsqw | Vpmovusqw => Some(4),
            Vpmovqb | Vpmovsqb | Vpmovusqb => Some(8),
            _ => None,
        }
    }

    /// How many bytes of a vector it computes at that size.
    pub fn result_bytes(self, size: Size) -> u8 {
        match self {
            Vextractf128 => 16,
            Vextractf256 => 32,
            _ => size.bytes() / self.narrowing().unwrap_or(1),
        }
    }

    /// The width of its memory operand at that size, unless that is broadcast. For a gather or scatter, that of one lane.
    pub fn memory_bytes(self, size: Size) -> u8 {
        let name = self.properties().name;
        match self {
            Pextrb | Pinsrb | Vpbroadcastb => 1,
            Pextrw | Pinsrw | Vpbroadcastw => 2,
            From32 | To32 | Pextrd | Pinsrd | Insertps | Vbroadcastss | Vpbroadcastd | Ldmxcsr | Stmxcsr
            | Vpgatherdd | Vpgatherqd | Vpscatterdd | Vpscatterqd => 4,
            From64 | To64 | Pextrq | Pinsrq | StoreHigh | Movlps | Movhps | Vbroadcastsd | Vpbroadcastq
            | Vpgatherdq | Vpgatherqq | Vpscatterdq | Vpscatterqq => 8,
            Movddup if size.bytes() == 16 => 8,
            Vinsertf128 | Vbroadcastf128 | Psllw | Pslld | Psllq | Psrlw | Psrld | Psrlq | Psraw | Psrad | Vpsraq => 16,
            Vinsertf256 | Vbroadcastf256 => 32,
            _ if name.ends_with("32x1") => 4,
            _ if name.ends_with("64x1") => 8,
            _ if self.form().shape == super::Shape::Extract => self.result_bytes(size),
            _ => size.bytes() / self.widening().unwrap_or(1),
        }
    }
}
