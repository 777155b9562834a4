//! A `redis-server` of one's own, on a loopback port. The Redis tests and benchmark use it too.

use std::io::{self, BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::process::{Child, Command, Stdio};

use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

const HOW_TO_INSTALL: &str = "install it with `apt-get install redis-server` or \
    `brew install redis`, and put it on the PATH or name it in `LARDER_REDIS_SERVER`";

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
            let port = free_port()?;
            Self::start_on(port, &options(port))
        };
        attempt().or_else(|_| attempt()).or_else(|_| attempt())
    }

    /// Returns once the server is listening.
    pub fn start_on(port: u16, options: &[String]) -> io::Result<Self> {
        let directory = tempfile::tempdir()?;
        // A sentinel needs a file to write its state to.
        let configuration = directory.path().join("redis.conf");
        std::fs::write(&configuration, "")?;
        let program = std::env::var("LARDER_REDIS_SERVER").unwrap_or("redis-server".into());
        let is_sentinel = options.iter().any(|option| option == "--sentinel");
        let process = Command::new(&program)
            .arg(configuration)
            .args(["--bind", "127.0.0.1", "--save", ""])
            .args(["--repl-diskless-sync-delay", "0"])
            .args(["--port", &port.to_string()])
            .args(options)
            .current_dir(&directory)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn();
        let process = process.map_err(|error| {
            io::Error::other(format!(
                "cannot run `{program}` ({error}): {HOW_TO_INSTALL}"
            ))
        })?;
        let mut server = Self {
            process,
            port,
            _directory: directory,
        };

        let mut log = BufReader::new(server.process.stdout.take().expect("it is piped"));
        let mut said = String::new();
        let is_ready = if is_sentinel {
            "Sentinel ID is"
        } else {
            "Ready to accept connections"
        };
        while !said.contains(is_ready) {
            if log.read_line(&mut said)? == 0 {
                return Err(io::Error::other(format!("redis-server stopped:\n{said}")));
            }
        }
        std::thread::spawn(move || io::copy(&mut log, &mut io::sink()));
        Ok(server)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command, which is split at spaces.
    pub fn query<T: FromRedisValue>(&self, command: &str) -> RedisResult<T> {
        let client = redis::Client::open(self.url())?;
        let words: Vec<_> = command.split(' ').collect();
        let mut connection = client.get_connection()?;
        redis::Cmd::new().arg(words).query(&mut connection)
    }
}

pub fn free_port() -> io::Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    Ok(listener.local_addr()?.port())
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
