//! Finding paths in the wait-for graph, while other threads change it.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};

use super::graph::{Direction, Hop, Job, Next};

/// Which nodes a path may pass through.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Through {
    Jobs,
    JobsAndLimiters,
}

/// The edges by which `start` waits for another node, `goal`, in order.
pub(super) fn find_path(start: &Job, goal: &Job, through: Through) -> Option<Vec<Hop>> {
    'restart: while start.has_edges(Direction::Forward) && goal.has_edges(Direction::Backward) {
        let mut sides = [
            Side::new(start, Direction::Forward),
            Side::new(goal, Direction::Backward),
        ];
        for turn in [0, 1].into_iter().cycle() {
            let Some(visit) = sides[turn].frontier.pop_front() else {
                break 'restart;
            };
            let node = sides[turn].reached[visit].node.clone();
            match node.next_edge(sides[turn].direction, sides[turn].reached[visit].next_edge) {
                Next::End => {}
                Next::Bypassed => continue 'restart,
                Next::Edge(number, other) => {
                    let meets = sides[1 - turn].seen.contains_key(&other);
                    if meets || through == Through::JobsAndLimiters || !other.is_limiter() {
                        sides[turn].reach(&other, visit, number);
                    }
                    if meets {
                        let mut path = sides[0].path_from(&other);
                        path.reverse();
                        path.extend(sides[1].path_from(&other));
                        return Some(path);
                    }
                    sides[turn].reached[visit].next_edge = number + 1;
                    sides[turn].frontier.push_back(visit);
                }
            }
        }
    }
    None
}

/// Whether every holder of a limiter's permits is waiting for some job, and one waits for `job`.
#[cfg(feature = "redis")]
pub(super) fn is_held_up_by(limiter: &Job, job: &Job) -> bool {
    let is_waiting = |holder: &Hop| holder.to.has_edges(Direction::Forward);
    find_path(limiter, job, Through::Jobs).is_some() && limiter.awaited().iter().all(is_waiting)
}

/// The search from one end.
///
/// The nodes of the frontier take turns to follow one edge each. A depth-first search could lose itself
/// in a long chain, and a breadth-first one in a wide fan, with the other end only a few steps away.
struct Side {
    direction: Direction,
    reached: Vec<Reached>,
    /// Each node's index in `reached`.
    seen: HashMap<Job, usize>,
    frontier: VecDeque<usize>,
}

struct Reached {
    node: Job,
    /// The visit that led here, and the number of the edge that it took.
    reached_by: Option<(usize, u64)>,
    next_edge: u64,
}

impl Side {
    fn new(end: &Job, direction: Direction) -> Self {
        Self {
            direction,
            reached: vec![Reached {
                node: end.clone(),
                reached_by: None,
                next_edge: 0,
            }],
            seen: HashMap::from_iter([(end.clone(), 0)]),
            frontier: VecDeque::from([0]),
        }
    }

    fn reach(&mut self, node: &Job, previous: usize, edge: u64) {
        if let Entry::Vacant(unseen) = self.seen.entry(node.clone()) {
            self.frontier.push_back(*unseen.insert(self.reached.len()));
            self.reached.push(Reached {
                node: node.clone(),
                reached_by: Some((previous, edge)),
                next_edge: 0,
            });
        }
    }

    /// The edges between a node that was reached and this side's end, starting at the node.
    fn path_from(&self, node: &Job) -> Vec<Hop> {
        let mut path = Vec::new();
        let mut visit = &self.reached[self.seen[node]];
        while let Some((previous, number)) = visit.reached_by {
            let previous = &self.reached[previous];
            let (from, to) = match self.direction {
                Direction::Forward => (previous.node.clone(), visit.node.clone()),
                Direction::Backward => (visit.node.clone(), previous.node.clone()),
            };
            path.push(Hop { from, to, number });
            visit = previous;
        }
        path
    }
}

/// A cycle that keeps `start` from ever ending, if there is one.
///
/// A job can end if everything that it waits for can. A limiter's queue moves if any one of its permits'
/// holders can end, so a cycle through a limiter need not be a deadlock.
#[expect(clippy::mutable_key_type, reason = "a job is hashed by its address")]
pub(super) fn find_deadlock(start: &Job) -> Option<Vec<Hop>> {
    // Each node that is not known to end: its edges, and how many of their ends must end first.
    let mut blocked = HashMap::<Job, (Vec<Hop>, usize)>::default();
    let mut waiters = HashMap::<Job, Vec<Job>>::from_iter([(start.clone(), Vec::new())]);
    let (mut to_visit, mut can_end) = (vec![start.clone()], Vec::new());
    while let Some(node) = to_visit.pop() {
        let hops = node.awaited();
        let is_running = |hop: &Hop| !hop.to.has_edges(Direction::Forward);
        if hops.is_empty() || node.is_limiter() && hops.iter().any(is_running) {
            can_end.push(node);
            continue;
        }
        for hop in &hops {
            let known = waiters.entry(hop.to.clone()).or_insert_with(|| {
                to_visit.push(hop.to.clone());
                Vec::new()
            });
            known.push(node.clone());
        }
        let needed = if node.is_limiter() { 1 } else { hops.len() };
        blocked.insert(node, (hops, needed));
    }

    while let Some(node) = can_end.pop() {
        for waiter in waiters.remove(&node).unwrap_or_default() {
            if let Entry::Occupied(mut entry) = blocked.entry(waiter) {
                entry.get_mut().1 -= 1;
                if entry.get().1 == 0 {
                    can_end.push(entry.remove_entry().0);
                }
            }
        }
    }

    // Each node that is left waits for another that is left, so a walk among them comes round.
    let (mut walk, mut passed, mut node) = (Vec::new(), HashSet::default(), start);
    while passed.insert(node) {
        let (hops, _) = blocked.get(node)?;
        let hop = hops.iter().find(|hop| blocked.contains_key(&hop.to))?;
        walk.push(hop.clone());
        node = &hop.to;
    }
    let cycle = walk.into_iter().skip_while(|hop| hop.from != *node);
    Some(cycle.collect())
}
