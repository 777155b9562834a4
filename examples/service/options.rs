//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

pub const HELP: &str = "\
Runs an HTTP service with a cache in front of SQLite, replays a workload against
it, checks every answer, and prints what the cache saved.

Usage: cargo run --release --example service -- [TRACE] [--serve]

  TRACE       A file of the keys to ask for, plain or gzipped. A line is `KEY`,
              or `KEY COUNT` for COUNT consecutive keys from KEY up. Without it,
              the workload is a seeded Zipf distribution.
  --serve     After the replay, keep serving on the loopback until Ctrl-C.
  -h, --help  Print this.

Routes:
  GET    /products/ID      The product's name with Cache-Status and Age, or 404.
  PUT    /products/ID      Stores the body, of 1 to 200 characters, as its name.
  DELETE /products/ID      Deletes it, if it exists.
  GET    /batch/ID,ID,...  The names of those that exist, as JSON.
  GET    /stats            The cache's counters, as JSON.
  GET    /spec             The cache's settings.
  PUT    /spec             Applies the body, such as `maximumSize=100`, to them.

The exit status is 1 if any answer was wrong, and 2 if the replay could not run.
";

#[derive(Debug, PartialEq)]
pub enum Command {
    Run(Options),
    Help,
}

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub trace: Option<PathBuf>,
    pub serve: bool,
}

pub fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Command, String> {
    let mut options = Options::default();
    for argument in arguments {
        match &*argument.to_string_lossy() {
            "-h" | "--help" => return Ok(Command::Help),
            "--serve" => options.serve = true,
            "--" => {}
            text if text.starts_with('-') => return Err(format!("unknown option {text:?}")),
            text if options.trace.is_some() => {
                return Err(format!("expected one trace file, found a second: {text:?}"));
            }
            _ => options.trace = Some(PathBuf::from(&argument)),
        }
    }
    Ok(Command::Run(options))
}
