//! A `redis-server` of one's own, on a loopback port. The Redis tests use it too.

use std::io::{self, BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

const HOW_TO_INSTALL: &str = "install it with `apt-get install redis-server` or \
    `brew install redis`, and make sure that it is on the PATH";

/// Dropping it kills the server, and removes its files.
pub struct RedisServer {
    pub process: Child,
    pub port: u16,
    _directory: TempDir,
}

impl RedisServer {
    /// Starts a server on a free port. `options` is given that port.
    pub fn start(options: impl Fn(u16) -> Vec<String>) -> io::Result<Self> {
        // Another process can take the port before the server does.
        let attempt = || {
            let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?
                .local_addr()?
                .port();
            Self::start_on(port, &options(port))
        };
        attempt().or_else(|_| attempt()).or_else(|_| attempt())
    }

    /// Returns once the server is listening.
    pub fn start_on(port: u16, options: &[String]) -> io::Result<Self> {
        let directory = tempfile::tempdir()?;
        let process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--save", ""])
            .args(["--port", &port.to_string()])
            .args(options)
            .current_dir(&directory)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn();
        let process = process.map_err(|error| {
            io::Error::other(format!(
                "cannot run `redis-server` ({error}): {HOW_TO_INSTALL}"
            ))
        })?;
        let mut server = Self {
            process,
            port,
            _directory: directory,
        };

        let mut log = BufReader::new(server.process.stdout.take().expect("it is piped"));
        let mut said = String::new();
        while !said.contains("Ready to accept connections") {
            if log.read_line(&mut said)? == 0 {
                return Err(io::Error::other(format!("redis-server stopped:\n{said}")));
            }
        }
        std::thread::spawn(move || io::copy(&mut log, &mut io::sink()));
        Ok(server)
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
