//! Greedy test-case reduction: makes a failing program as small as it can be while it still fails.

use super::program::{JumpKind, Node, Program};

pub fn shrink(mut program: Program, mut fails: impl FnMut(&Program) -> bool) -> Program {
    // Candidates before the one that worked have been tried, so go on from there, until a whole round finds none.
    let mut start = 0;
    loop {
        let candidates = simpler(&program.body).into_iter().map(|body| Program { body, ..program.clone() });
        match candidates.enumerate().skip(start).find(|(_, candidate)| fails(candidate)) {
            Some(found) => (start, program) = found,
            None if start > 0 => start = 0,
            None => return program,
        }
    }
}

/// Every way to make one change that simplifies `nodes`.
fn simpler(nodes: &[Node]) -> Vec<Vec<Node>> {
    let mut all = Vec::new();
    for (at, node) in nodes.iter().enumerate().rev() {
        let replacements = std::iter::once(Vec::new()).chain(replacements(node));
        all.extend(replacements.map(|replacement| [&nodes[..at], &replacement, &nodes[at + 1..]].concat()));
    }
    all
}

fn replacements(node: &Node) -> Vec<Vec<Node>> {
    let mut all = Vec::new();
    match *node {
        Node::Step(_) => {}
        Node::If { skip, jump, arms: [ref first, ref second] } => {
            let with = |jump, first: &[Node], second: &[Node]| {
                vec![Node::If { skip, jump, arms: [first.to_vec(), second.to_vec()] }]
            };
            all.extend([first.clone(), second.clone()]);
            if jump != JumpKind::Direct {
                all.push(with(JumpKind::Direct, first, second));
            }
            all.extend(simpler(first).iter().map(|first| with(jump, first, second)));
            all.extend(simpler(second).iter().map(|second| with(jump, first, second)));
        }
        Node::Loop { counter, rounds, latch, ref body } => {
            let with = |rounds, body| vec![Node::Loop { counter, rounds, latch, body }];
            all.push(body.clone());
            if rounds > 1 {
                all.push(with(rounds - 1, body.clone()));
            }
            all.extend(simpler(body).into_iter().map(|body| with(rounds, body)));
        }
        Node::Call { jump, ref body } => {
            all.push(body.clone());
            all.extend(simpler(body).into_iter().map(|body| vec![Node::Call { jump, body }]));
        }
    }
    all
}
