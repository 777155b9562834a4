//! A count of requests, and of those among them that went wrong.

use std::ops::AddAssign;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub requests: u64,
    pub errors: u64,
}

impl Tally {
    pub fn count(&mut self, failed: bool) {
        self.requests += 1;
        self.errors += u64::from(failed);
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.errors += other.errors;
    }
}
