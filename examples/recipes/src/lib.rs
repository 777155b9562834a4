//! Compiles and runs the recipes of the manual, as this package's doctests.
//!
#![doc = include_str!("../../../docs/recipes.md")]
