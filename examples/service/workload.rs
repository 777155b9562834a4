//! Which products exist, and which of them are asked for.

use std::fmt;
use std::path::{Path, PathBuf};

use larder::BoxError;

use crate::trace::{self, Trace};
use crate::zipf;

const ZIPF_PRODUCTS: u64 = 50_000;
const ZIPF_REQUESTS: usize = 100_000;
const ZIPF_EXPONENT: f64 = 1.0;
const ZIPF_SEED: u64 = 1;

pub enum Workload {
    Zipf,
    Recorded(PathBuf, Trace),
}

impl Workload {
    pub fn read(path: &Path) -> Result<Self, BoxError> {
        Ok(Self::Recorded(path.to_owned(), trace::read(path)?))
    }

    /// The products that the database must hold. An id may come more than once.
    pub fn product_ids(&self) -> Box<dyn Iterator<Item = u64> + '_> {
        match self {
            Self::Zipf => Box::new(0..ZIPF_PRODUCTS),
            Self::Recorded(..) => self.requests(),
        }
    }

    /// The product that each request asks for.
    pub fn requests(&self) -> Box<dyn Iterator<Item = u64> + '_> {
        match self {
            Self::Zipf => {
                Box::new(zipf::keys(ZIPF_PRODUCTS, ZIPF_EXPONENT, ZIPF_SEED).take(ZIPF_REQUESTS))
            }
            Self::Recorded(_, trace) => Box::new(trace.keys()),
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Zipf => write!(f, "{ZIPF_REQUESTS} Zipf reads of {ZIPF_PRODUCTS} products"),
            Self::Recorded(path, trace) => {
                write!(f, "{} reads from {}", trace.len(), path.display())
            }
        }
    }
}
