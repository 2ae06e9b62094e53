//! Linked lists of operations that share one vector, so that making a list allocates nothing.

/// One list in an [`OpLists`]. It starts empty.
#[derive(Clone, Copy, Default)]
pub(crate) struct OpList(Option<u32>);

#[derive(Clone, Default)]
pub(crate) struct OpLists {
    /// Each is an operation, and the rest of its list.
    nodes: Vec<(u32, OpList)>,
}

impl OpLists {
    pub fn clear(&mut self) {
        self.nodes.clear();
    }

    #[inline]
    pub fn push(&mut self, list: &mut OpList, op: u32) {
        let head = OpList(Some(self.nodes.len() as u32));
        self.nodes.push((op, *list));
        *list = head;
    }

    /// Takes the operation that was pushed last. Other copies of `list` keep it.
    #[inline]
    pub fn pop(&self, list: &mut OpList) -> Option<u32> {
        let (op, rest) = self.nodes[list.0? as usize];
        *list = rest;
        Some(op)
    }
}
