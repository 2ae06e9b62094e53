//! The tree of calling contexts, from which flame graphs are drawn.

use rustc_hash::FxHashMap;

/// Past this many, a new context is counted as its parent.
const MAX_CONTEXTS: usize = 1 << 21;
const RECENT_BITS: u32 = 16;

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
    fn enter(&mut self, parent: u32, function: u32) -> u32 {
        if let Some(&child) = self.children.get(&(parent, function)) {
            return child;
        }
        if self.children.len() >= MAX_CONTEXTS && parent != Contexts::ROOT {
            return parent;
        }
        match self.ancestor_in(parent, function) {
            Some((ancestor, true)) => *self.children.entry((parent, function)).or_insert(ancestor),
            ancestor => self.child(parent, function, ancestor.is_some()),
        }
    }

    /// The nearest context of `function` from `number` up, and whether all those on the way recur.
    fn ancestor_in(&self, mut number: u32, function: u32) -> Option<(u32, bool)> {
        let mut all_recur = true;
        while number != Contexts::ROOT {
            let context = &self.contexts[number as usize];
            if context.function == function {
                return Some((number, all_recur));
            }
            number = context.parent;
            all_recur &= context.recurs;
        }
        None
    }

    fn child(&mut self, parent: u32, function: u32, recurs: bool) -> u32 {
        *self.children.entry((parent, function)).or_insert_with(|| {
            self.contexts.push(Context { parent, function, instructions: 0, recurs });
            self.contexts.len() as u32 - 1
        })
    }

    fn charge(&mut self, context: u32, instructions: u64) {
        let total = &mut self.contexts[context as usize].instructions;
        *total = total.wrapping_add(instructions);
    }

    /// Moves the instructions that were spent along `edge` from its parent to its child.
    fn take_in(&mut self, edge: &mut CachedEdge) {
        let instructions = std::mem::take(&mut edge.instructions);
        self.charge(edge.child, instructions);
        self.charge(edge.parent, instructions.wrapping_neg());
    }
}

/// From a context into a function.
#[derive(Clone, Copy, Default)]
struct CachedEdge {
    parent: u32,
    /// One more than the function's number, or 0 if this is no edge.
    function: u32,
    child: u32,
    /// With those of callees.
    instructions: u64,
}

/// One thread's tree, behind a cache that most calls go no further than.
pub(super) struct ThreadContexts {
    tree: Contexts,
    recent: Box<[CachedEdge; 1 << RECENT_BITS]>,
}

impl Default for ThreadContexts {
    fn default() -> ThreadContexts {
        let recent = vec![CachedEdge::default(); 1 << RECENT_BITS].try_into().ok().expect("it has that length");
        ThreadContexts { tree: Contexts::default(), recent }
    }
}

/// What the shadow stack asks of contexts. `()` keeps none.
pub(super) trait ContextTree {
    fn child(&mut self, _parent: u32, _function: u32) -> u32 {
        Contexts::ROOT
    }

    /// Accounts for a call that has ended.
    fn charge(&mut self, _parent: u32, _function: u32, _instructions: u64) {}
}

impl ContextTree for () {}

impl ContextTree for Option<ThreadContexts> {
    fn child(&mut self, parent: u32, function: u32) -> u32 {
        self.as_mut().map_or(Contexts::ROOT, |contexts| contexts.child(parent, function))
    }

    fn charge(&mut self, parent: u32, function: u32, instructions: u64) {
        if let Some(contexts) = self {
            contexts.charge(parent, function, instructions);
        }
    }
}

impl ContextTree for ThreadContexts {
    #[inline(always)]
    fn child(&mut self, parent: u32, function: u32) -> u32 {
        self.edge(parent, function).child
    }

    #[inline(always)]
    fn charge(&mut self, parent: u32, function: u32, instructions: u64) {
        let edge = self.edge(parent, function);
        edge.instructions = edge.instructions.wrapping_add(instructions);
    }
}

impl ThreadContexts {
    #[inline(always)]
    fn edge(&mut self, parent: u32, function: u32) -> &mut CachedEdge {
        const SCATTER: u32 = 0x9e37_79b9;
        let slot = (function.wrapping_mul(SCATTER) >> (u32::BITS - RECENT_BITS)).wrapping_add(parent);
        let edge = &mut self.recent[slot as usize % (1 << RECENT_BITS)];
        if edge.parent != parent || edge.function != function + 1 {
            ThreadContexts::replace(&mut self.tree, edge, parent, function);
        }
        edge
    }

    #[cold]
    fn replace(tree: &mut Contexts, edge: &mut CachedEdge, parent: u32, function: u32) {
        tree.take_in(edge);
        *edge = CachedEdge { parent, function: function + 1, child: tree.enter(parent, function), instructions: 0 };
    }

    pub fn move_into(&mut self, total: &mut Contexts) {
        for edge in self.recent.iter_mut().filter(|edge| edge.instructions != 0) {
            self.tree.take_in(edge);
        }
        let mut there = vec![Contexts::ROOT];
        for context in &mut self.tree.contexts[1..] {
            let same = total.child(there[context.parent as usize], context.function, context.recurs);
            total.charge(same, std::mem::take(&mut context.instructions));
            there.push(same);
        }
    }
}
