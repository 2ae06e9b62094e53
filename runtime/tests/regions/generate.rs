//! Random regions, shaped like compiled code: straight runs, short branches and loops, over a small patch of memory in
//! which stores often hit what is loaded next and pointers sometimes lead nowhere.

use fastrand::Rng;
use plait_frontend::ir::{
    Access, Address, Bank, Class, Condition, Exit, Op, Opcode, Operand, Reg, Region, Site, Size, Target, Trace,
    TraceId, VectorOp,
};

pub const ENTRY: u64 = 0x1000;
pub const DATA: [Reg; 5] = [Reg::RAX, Reg::RCX, Reg::RDX, Reg::RBX, Reg::R8];
pub const POINTERS: [Reg; 3] = [Reg::RSI, Reg::RDI, Reg::RSP];
/// Points at a table of pointers, which nothing overwrites.
pub const TABLE: Reg = Reg::RBP;
pub const TABLE_ENTRIES: i64 = 16;
const INNER_COUNT: Reg = Reg::R10;
/// How many times the whole region repeats.
pub const OUTER_COUNT: Reg = Reg::R11;
const WEIGHT: u32 = 1000;

struct Generator {
    random: Rng,
    region: Region,
    address: u64,
}

pub fn region(seed: u64) -> Region {
    let mut generator = Generator { random: Rng::with_seed(seed), region: Region::default(), address: ENTRY };
    generator.open(WEIGHT);
    for _ in 0..generator.random.u8(1..5) {
        match generator.random.u8(..4) {
            0 => generator.run(40, true),
            1 => generator.triangle(),
            2 => generator.diamond(),
            _ => generator.inner_loop(),
        }
    }
    generator.count_down(OUTER_COUNT, TraceId(0), WEIGHT / 2);
    generator.jump(Target::Guest(0), WEIGHT / 2);
    generator.region
}

impl Generator {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// The trace that many after the open one.
    fn ahead(&self, count: u32) -> TraceId {
        TraceId(self.region.traces.len() as u32 - 1 + count)
    }

    fn open(&mut self, weight: u32) {
        let start = self.region.ops.len() as u32;
        self.region.add_trace(Trace { ops: start..start, guest: Some(self.address), is_entry: start == 0, weight });
    }

    /// Adds the operations of one instruction.
    fn emit(&mut self, ops: &[Op]) {
        // Hosts differ over the flags that these leave undefined, and some keep whatever was in EFLAGS.
        let defined = |op: Op| if matches!(op.class(), Class::Multiply | Class::Divide) { op.flagless() } else { op };
        let site = self.region.add_site(Site::new(self.address, 1));
        self.address += 1;
        self.region.ops.extend(ops.iter().map(|&op| Op { site, ..defined(op) }));
        let open = self.ahead(0);
        self.region[open].ops.end = self.region.ops.len() as u32;
    }

    fn leave(&mut self, op: Op, target: Target, weight: u32) {
        let exit = Some(self.region.add_exit(Exit { weight, ..Exit::to(target) }));
        self.emit(&[Op { exit, ..op }]);
    }

    fn jump(&mut self, target: Target, weight: u32) {
        self.leave(Op::new(Opcode::Jump, Size::B64), target, weight);
    }

    fn branch(&mut self, target: TraceId, weight: u32) {
        let (left, right, condition) = (self.pick(&DATA), self.pick(&DATA), self.pick(&Condition::ALL));
        self.emit(&[Op::new(Opcode::Compare, Size::B8).a(left).b(right)]);
        self.leave(Op::new(Opcode::Branch(condition), Size::B64), Target::Trace(target), weight);
    }

    /// One or more to the next trace, as `a && b` makes.
    fn branches(&mut self, weight: u32) {
        let count = self.pick(&[1, 1, 2, 3]);
        for _ in 0..count {
            self.branch(self.ahead(1), weight / count);
            if self.random.bool() {
                self.instruction();
            }
        }
    }

    fn count_down(&mut self, count: Reg, target: TraceId, weight: u32) {
        self.emit(&[Op::new(Opcode::Sub, Size::B64).to(count).a(count).b(1)]);
        self.leave(Op::new(Opcode::Branch(Condition::Greater), Size::B64), Target::Trace(target), weight);
    }

    fn run(&mut self, most: usize, may_leave: bool) {
        for _ in 0..self.random.usize(1..=most) {
            if may_leave && self.random.u8(..8) == 0 { self.side_exit() } else { self.instruction() }
        }
    }

    fn triangle(&mut self) {
        let weight = self.random.u32(..WEIGHT);
        self.branches(weight);
        self.run(4, false);
        self.open(WEIGHT);
    }

    fn diamond(&mut self) {
        let weight = self.random.u32(..WEIGHT);
        self.branches(weight);
        self.run(4, false);
        self.jump(Target::Trace(self.ahead(2)), WEIGHT - weight);
        self.open(weight);
        self.run(4, false);
        self.open(WEIGHT);
    }

    fn inner_loop(&mut self) {
        let trips = self.random.i64(1..12);
        self.emit(&[Op::new(Opcode::Move, Size::B64).to(INNER_COUNT).b(trips)]);
        self.open(100 * WEIGHT);
        self.run(14, true);
        self.count_down(INNER_COUNT, self.ahead(0), 99 * WEIGHT);
        self.open(WEIGHT);
        let (dst, source) = (self.pick(&DATA), self.pick(&DATA));
        self.emit(&[Op::new(Opcode::Multiply, Size::B64).to(dst).a(dst).b(source)]);
    }

    /// One that is seldom taken.
    fn side_exit(&mut self) {
        let (target, weight) = (Target::Guest(self.address << 8), self.random.u32(..WEIGHT / 20));
        if self.random.bool() {
            let test = Op::new(Opcode::Test, Size::B32).a(self.pick(&DATA)).b(0x3f0);
            self.emit(&[test]);
            self.leave(Op::new(Opcode::Branch(Condition::Equal), Size::B64), target, weight);
        } else {
            let address = self.address(1);
            self.leave(Op::new(Opcode::BranchIfEqual, Size::B8).a(Operand::Memory).b(7).at(address), target, weight);
        }
    }

    fn address(&mut self, bytes: u8) -> Address {
        Address::new(self.pick(&POINTERS), self.random.i64(-4..12) * self.pick(&[1, 4, 8]), bytes)
    }

    fn instruction(&mut self) {
        use Opcode::*;
        let size = self.pick(&[Size::B8, Size::B16, Size::B32, Size::B32, Size::B64, Size::B64]);
        let wide = self.pick(&[Size::B32, Size::B64]);
        let (dst, source, pointer, address) =
            (self.pick(&DATA), self.pick(&DATA), self.pick(&POINTERS), self.address(size.bytes()));
        let arithmetic = Op::new(self.pick(&[Add, Sub, Xor, Or, Add, AddWithCarry, SubWithBorrow]), size);
        let update = |opcode, size| Op::new(opcode, size).to(dst).a(dst);
        let assign = |size: Size| if size.merges() { update(Move, size) } else { Op::new(Move, size).to(dst) };
        let temporary = Bank::Integer.reg(Bank::Integer.first_temporary());
        let step = |amount| Op::new(Lea, Size::B64).to(pointer).at(Address::new(pointer, amount, 0));
        let ops = match self.random.u8(..26) {
            0..3 => vec![arithmetic.to(dst).a(dst).b(source)],
            3 => vec![arithmetic.to(dst).a(dst).b(self.random.i64(-100..100))],
            4..6 => vec![arithmetic.to(dst).a(dst).b(Operand::Memory).at(address)],
            6 => vec![arithmetic.to(Operand::Memory).a(Operand::Memory).b(source).at(address)],
            7..10 => vec![assign(size).b(Operand::Memory).at(address)],
            10..13 => vec![Op::new(Move, size).to(Operand::Memory).b(source).at(address)],
            13 => vec![assign(wide).b(source)],
            24 if self.random.bool() => {
                vec![Op::new(ZeroExtend(self.pick(&[Size::B8, Size::B16])), wide).to(dst).b(source)]
            }
            14 => vec![
                Op::new(Move, Size::B64).to(temporary).b(dst),
                assign(Size::B64).b(source),
                assign(Size::B64).to(source).b(temporary),
            ],
            15 => vec![step(self.pick(&[-8, 8, 4]))],
            16 => {
                let push = Op::new(Move, Size::B64).to(Operand::Memory).b(source).at(Address::new(pointer, -8, 8));
                self.emit(&[push, step(-8)]);
                self.run(2, false);
                vec![assign(size).b(Operand::Memory).at(Address::new(pointer, 0, size.bytes()))]
            }
            17 => vec![Op::new(Move, Size::B64).to(pointer).b(Operand::Memory).at(Address::new(
                TABLE,
                8 * self.random.i64(0..TABLE_ENTRIES),
                8,
            ))],
            18 => {
                let index = Op::new(And, Size::B32).flagless().to(temporary).a(source).b(15);
                vec![index, assign(size).b(Operand::Memory).at(Address { index: Some(temporary), shift: 2, ..address })]
            }
            19 => vec![update(self.pick(&[Increment, Decrement, Negate, Not]), size)],
            20 => {
                vec![update(self.pick(&[Select(Condition::Below), Select(Condition::Sign), Multiply]), wide).b(source)]
            }
            21 => {
                let shift =
                    update(self.pick(&[ShiftLeft, ShiftRight, ShiftRightSigned]), wide).b(self.random.i64(1..8));
                self.emit(&[Op { flags_in: None, ..shift }]);
                vec![update(Xor, wide).b(self.pick(&[source.into(), Operand::Memory]))]
                    .into_iter()
                    .map(|op| if op.loads() { op.at(Address { bytes: wide.bytes(), ..address }) } else { op })
                    .collect()
            }
            23 if self.random.bool() => {
                for reg in DATA.into_iter().chain(DATA) {
                    let opcode = self.pick(&[Add, Sub, And, Or, Xor]);
                    let other = self.pick(&[source.into(), Operand::Constant(0x155)]);
                    self.emit(&[Op::new(opcode, wide).to(reg).a(reg).b(other)]);
                }
                return;
            }
            22 => return self.rare_instruction(dst, source, Address { bytes: 8, ..address }),
            _ => return self.vector_instruction(dst, address),
        };
        self.emit(&ops);
    }

    fn rare_instruction(&mut self, dst: Reg, source: Reg, address: Address) {
        let op = match self.random.u8(..4) {
            0 => Op::new(Opcode::Divide, Size::B8).to(Reg::RAX).a(Reg::RAX).b(source),
            1 => Op::new(Opcode::Fence, Size::B64),
            2 => Op::new(Opcode::MultiplyWide, Size::B64).to(Reg::RAX).and_to(Reg::RDX).a(Reg::RAX).b(source),
            _ => {
                let exchange = Op::new(Opcode::ExchangeAdd, Size::B64).to(Operand::Memory).a(Operand::Memory);
                Op { access: Access::Locked, ..exchange.and_to(dst).b(dst).at(address) }
            }
        };
        self.emit(&[op]);
    }

    fn vector_instruction(&mut self, integer: Reg, address: Address) {
        let [dst, source] = [(); 2].map(|()| Bank::Vector.reg(self.random.usize(..3)));
        let plain = |operation| Op::new(Opcode::Vector(operation), Size::Low128);
        let update = |operation| plain(operation).to(dst).a(dst);
        let op = match self.random.u8(..7) {
            0 => update(VectorOp::Move).b(Operand::Memory).at(Address { bytes: 16, ..address }),
            1 => plain(VectorOp::Move).to(Operand::Memory).b(source).at(Address { bytes: 16, ..address }),
            2 => update(VectorOp::Addsd).b(Operand::Memory).at(Address { bytes: 8, ..address }),
            3 => update(VectorOp::From64).b(integer),
            4 => plain(VectorOp::To64).to(integer).b(source),
            5 => update(self.pick(&[VectorOp::Paddd, VectorOp::Move, VectorOp::Mulsd])).b(source),
            _ => {
                self.emit(&[update(VectorOp::ShiftLeft32).b(3)]);
                update(VectorOp::Pxor).b(source)
            }
        };
        self.emit(&[op]);
    }
}
