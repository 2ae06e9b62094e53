//! Test programs. They are trees, so that they always end, and stay valid when parts are taken out.

use fastrand::Rng;
use iced_x86::{Code, Instruction, InstructionInfoFactory};

use super::arena::Arena;
use super::encodings::{FAMILIES, Family};
use super::values::{percent, pick};

pub const RCX: u8 = 1;
pub const RBX: u8 = 3;
pub const RSP: u8 = 4;
const MAX_STEPS: usize = 40;
const DEEPEST: usize = 3;

/// An instruction, after some prefixes that it has no need of.
#[derive(Clone)]
pub struct PrefixedInstruction {
    pub prefixes: Vec<u8>,
    pub instruction: Instruction,
}

impl From<Instruction> for PrefixedInstruction {
    fn from(instruction: Instruction) -> Self {
        PrefixedInstruction { prefixes: Vec::new(), instruction }
    }
}

/// A way to get to a later address.
#[derive(Clone, Copy, PartialEq)]
pub enum JumpKind {
    Direct,
    ThroughRegister,
    ThroughMemory,
    /// A return that no call matches.
    Return,
    FarReturn,
    InterruptReturn,
}

/// How a loop counts down and goes round.
#[derive(Clone, Copy, PartialEq)]
pub enum LoopLatch {
    Decrement,
    Subtract,
    /// With `lea`, and then a comparison.
    Compare,
    /// `loop`, `loope` or `loopne`.
    Instruction(Code),
}

#[derive(Clone)]
pub enum Node {
    /// One drawn instruction, with those that make it safe to run and its results comparable.
    Step(Vec<PrefixedInstruction>),
    /// `skip` is the conditional branch past the first arm.
    If {
        skip: Code,
        jump: JumpKind,
        arms: [Vec<Node>; 2],
    },
    Loop {
        counter: u8,
        rounds: u32,
        latch: LoopLatch,
        body: Vec<Node>,
    },
    Call {
        jump: JumpKind,
        body: Vec<Node>,
    },
}

/// What a program uses each general register for, by number.
#[derive(Clone)]
pub struct Roles {
    /// These always point into or just outside the arena, unless they are plainly bad.
    pub pointers: [u8; 2],
    /// This is always small.
    pub index: u8,
    /// Free for transfers of control.
    pub scratch: u8,
    pub data: [u8; 4],
    counters: [u8; DEEPEST],
}

#[derive(Clone)]
pub struct Program {
    pub arena: Arena,
    pub roles: Roles,
    pub body: Vec<Node>,
}

impl Program {
    /// Whether this holds for the encoding of every instruction that was drawn.
    pub fn all_steps(&self, holds: &dyn Fn(Code) -> bool) -> bool {
        fn all(nodes: &[Node], holds: &dyn Fn(Code) -> bool) -> bool {
            nodes.iter().all(|node| match node {
                Node::Step(instructions) => instructions.iter().all(|it| holds(it.instruction.code())),
                Node::If { arms, .. } => arms.iter().all(|arm| all(arm, holds)),
                Node::Loop { body, .. } | Node::Call { body, .. } => all(body, holds),
            })
        }
        all(&self.body, holds)
    }
}

/// The state of drawing one program.
pub struct Generator<'a> {
    pub rng: &'a mut Rng,
    pub arena: Arena,
    pub roles: Roles,
    /// The vector registers that it favours.
    pub vectors: [u8; 4],
    /// The general registers that may not be written here, one bit each: loop counters, and RSP within a call.
    pub frozen: u16,
    pub info: &'a mut InstructionInfoFactory,
    encodings: &'a [Vec<Code>; FAMILIES],
    weights: [u32; FAMILIES],
    steps_left: usize,
    /// Whether it is full of calls and stack traffic, as unoptimised code is.
    has_frames: bool,
}

impl<'a> Generator<'a> {
    pub fn new(rng: &'a mut Rng, encodings: &'a [Vec<Code>; FAMILIES], info: &'a mut InstructionInfoFactory) -> Self {
        let mut free: Vec<u8> = (0..16).filter(|&number| number != RSP).collect();
        rng.shuffle(&mut free);
        let roles = Roles {
            pointers: [free[0], free[1]],
            index: free[2],
            scratch: free[3],
            data: [free[3], free[4], free[5], free[6]],
            counters: [free[7], free[8], free[9]],
        };
        let common = [300, 40, 10, 0, 0, 0];
        let mixes = [
            common,
            common,
            [60, 240, 0, 0, 1, 0],
            [40, 10, 250, 0, 0, 0],
            [30, 5, 10, 250, 0, 0],
            [90, 90, 90, 30, 2, 0],
            [40, 10, 0, 0, 0, 250],
            [40, 10, 30, 0, 0, 220],
            [150, 10, 40, 0, 0, 100],
            [40, 30, 110, 10, 1, 110],
        ];
        let has_avx512 = !encodings[Family::Avx512 as usize].is_empty();
        let arena = pick(rng, &Arena::ALL);
        let weights = pick(rng, if has_avx512 { &mixes } else { &mixes[..6] });
        let steps_left = rng.usize(2..=MAX_STEPS);
        let vectors = [0, rng.u8(..8), rng.u8(..16), rng.u8(..16)];
        let has_frames = percent(rng, 25);
        Generator { rng, arena, roles, vectors, frozen: 0, info, encodings, weights, steps_left, has_frames }
    }

    pub fn program(mut self) -> Program {
        let body = self.nodes(self.steps_left, 0);
        Program { arena: self.arena, roles: self.roles, body }
    }

    fn nodes(&mut self, count: usize, depth: usize) -> Vec<Node> {
        let mut nodes = Vec::new();
        while nodes.len() < count && self.steps_left > 0 {
            self.steps_left -= 1;
            let calls_end = if self.has_frames { 30 } else { 17 };
            nodes.push(match if depth < DEEPEST { self.rng.u8(..100) } else { u8::MAX } {
                0..10 => self.branch(depth),
                10..15 => self.counted_loop(depth),
                draw if draw < calls_end => {
                    let jump = pick(
                        self.rng,
                        &[JumpKind::Direct, JumpKind::Direct, JumpKind::ThroughRegister, JumpKind::ThroughMemory],
                    );
                    Node::Call { jump, body: self.with_frozen(RSP, 5, depth) }
                }
                _ => Node::Step(self.any_step()),
            });
        }
        nodes
    }

    fn branch(&mut self, depth: usize) -> Node {
        use Code::*;
        use JumpKind::*;
        #[rustfmt::skip]
        let skip = pick(self.rng, &[
            Jo_rel32_64, Jno_rel32_64, Jb_rel32_64, Jae_rel32_64, Je_rel32_64, Jne_rel32_64, Jbe_rel32_64, Ja_rel32_64,
            Js_rel32_64, Jns_rel32_64, Jp_rel32_64, Jnp_rel32_64, Jl_rel32_64, Jge_rel32_64, Jle_rel32_64, Jg_rel32_64,
            Jrcxz_rel8_64, Jecxz_rel8_64,
        ]);
        let jumps = [ThroughRegister, ThroughRegister, ThroughMemory, Return, FarReturn, InterruptReturn];
        let jump = if percent(self.rng, 80) { Direct } else { pick(self.rng, &jumps) };
        let counts = [self.rng.usize(1..5), self.rng.usize(..4) * usize::from(self.rng.bool())];
        Node::If { skip, jump, arms: counts.map(|count| self.nodes(count, depth + 1)) }
    }

    fn counted_loop(&mut self, depth: usize) -> Node {
        use Code::*;
        let Roles { pointers, index, scratch, counters, .. } = self.roles;
        let is_rcx_free = ![pointers[0], pointers[1], index, scratch].contains(&RCX) && self.frozen >> RCX & 1 == 0;
        let (counter, latch) = if is_rcx_free && !counters.contains(&RCX) && percent(self.rng, 15) {
            let codes = [Loop_rel8_64_RCX, Loop_rel8_64_ECX, Loope_rel8_64_RCX, Loopne_rel8_64_RCX];
            (RCX, LoopLatch::Instruction(pick(self.rng, &codes)))
        } else {
            (counters[depth], pick(self.rng, &[LoopLatch::Decrement, LoopLatch::Subtract, LoopLatch::Compare]))
        };
        Node::Loop { counter, latch, rounds: self.rng.u32(1..10), body: self.with_frozen(counter, 10, depth) }
    }

    fn with_frozen(&mut self, register: u8, most: usize, depth: usize) -> Vec<Node> {
        let before = self.frozen;
        let count = self.rng.usize(1..=most);
        self.frozen |= 1 << register;
        let body = self.nodes(count, depth + 1);
        self.frozen = before;
        body
    }

    /// An index into `encodings`, drawn by weight.
    fn any_family(&mut self) -> usize {
        let mut draw = self.rng.u32(..self.weights.iter().sum::<u32>());
        let mut family = 0;
        while draw >= self.weights[family] {
            draw -= self.weights[family];
            family += 1;
        }
        family
    }

    fn any_step(&mut self) -> Vec<PrefixedInstruction> {
        loop {
            let family = self.any_family();
            let step = if self.has_frames && percent(self.rng, 65) {
                self.frame_step()
            } else if percent(self.rng, 6) {
                self.pointer_step()
            } else {
                let code = pick(self.rng, &self.encodings[family]);
                self.step(code)
            };
            if let Some(step) = step {
                return step;
            }
        }
    }
}
