//! Parsing never panics, what parses round-trips, and an error fits on one line.
//!
//! ```text
//! cargo +nightly fuzz run --fuzz-dir tests/fuzz -s none spec -- -dict=tests/fuzz/spec.dict -max_total_time=600
//! ```

#![no_main]

use larder::CacheSpec;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match text.parse::<CacheSpec>() {
        Ok(spec) => assert_eq!(spec.to_string().parse(), Ok(spec)),
        Err(error) => assert!(!error.to_string().contains(['\n', '\r'])),
    }
});
