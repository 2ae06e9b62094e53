//! The tree of calling contexts, from which flame graphs are drawn.

use rustc_hash::FxHashMap;

/// Past this many, a new context is counted as its parent.
const MOST_CONTEXTS: usize = 1 << 21;

#[derive(Clone, Copy, Default)]
struct Context {
    parent: u32,
    function: u32,
    instructions: u64,
    /// Whether its function is also that of an ancestor.
    recurs: bool,
}

/// A parent comes before its children.
pub struct Contexts {
    contexts: Vec<Context>,
    children: FxHashMap<(u32, u32), u32>,
}

impl Default for Contexts {
    fn default() -> Contexts {
        Contexts { contexts: vec![Context::default()], children: FxHashMap::default() }
    }
}

impl Contexts {
    /// It stands for no function.
    pub const ROOT: u32 = 0;

    /// The parent, function and own instructions of every context after the root.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (u32, u32, u64)> + ExactSizeIterator {
        self.contexts[1..].iter().map(|context| (context.parent, context.function, context.instructions))
    }

    /// Recursion goes back to the earlier context if every function in between is also further up. So the tree stays
    /// small, and each function is still on the path of just the instructions that ran while it was on the stack.
    pub(super) fn enter(&mut self, parent: u32, function: u32, recurs: bool) -> u32 {
        *self.children.entry((parent, function)).or_insert_with(|| {
            let mut earlier = parent;
            while recurs && earlier != Contexts::ROOT {
                match self.contexts[earlier as usize] {
                    context if context.function == function => return earlier,
                    context if context.recurs => earlier = context.parent,
                    _ => break,
                }
            }
            self.contexts.push(Context { parent, function, instructions: 0, recurs });
            self.contexts.len() as u32 - 1
        })
    }

    /// The same, as long as there is room.
    pub(super) fn enter_or_stay(&mut self, parent: u32, function: u32, recurs: bool) -> u32 {
        if self.children.len() < MOST_CONTEXTS || parent == Contexts::ROOT {
            return self.enter(parent, function, recurs);
        }
        self.children.get(&(parent, function)).copied().unwrap_or(parent)
    }

    #[inline]
    pub(super) fn charge(&mut self, context: u32, instructions: u64) {
        let total = &mut self.contexts[context as usize].instructions;
        *total = total.wrapping_add(instructions);
    }

    /// Moves the instructions of `other` here.
    pub(super) fn take_from(&mut self, other: &mut Contexts) {
        let mut here = vec![Contexts::ROOT];
        for context in &mut other.contexts[1..] {
            let same = self.enter(here[context.parent as usize], context.function, false);
            self.charge(same, std::mem::take(&mut context.instructions));
            here.push(same);
        }
    }
}
