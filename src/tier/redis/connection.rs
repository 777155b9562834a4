//! The connection that scripts run on, made when it is needed.

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, RedisError, ScriptInvocation};

use crate::tier::Fault;
use crate::util::sync::Mutex;

pub(super) const NO_CLUSTER: &str =
    "Redis Cluster is not supported: the shared tier needs a single primary";

pub(super) struct Connection {
    pub client: Client,
    /// The open connection, with a number that tells it from its successors.
    current: Mutex<Option<(u64, MultiplexedConnection)>>,
    /// Held while connecting, so that many callers make one connection. It counts them.
    connecting: tokio::sync::Mutex<u64>,
}

impl Connection {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            current: Mutex::new(None),
            connecting: tokio::sync::Mutex::new(0),
        }
    }

    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, Fault> {
        self.call(|mut connection| async move { script.invoke_async(&mut connection).await })
            .await
    }

    /// Tries twice, since the server may have closed an idle connection without anything being wrong.
    pub async fn call<T, Fut>(
        &self,
        send: impl Fn(MultiplexedConnection) -> Fut,
    ) -> Result<T, Fault>
    where
        Fut: Future<Output = Result<T, RedisError>>,
    {
        let (number, connection) = self.get().await?;
        match send(connection).await {
            Err(error) if error.is_io_error() => {
                let closed = self.current.lock().take_if(|(open, _)| *open == number);
                drop(closed);
                send(self.get().await?.1).await.map_err(describe)
            }
            result => result.map_err(describe),
        }
    }

    pub fn close(&self) {
        let closed = self.current.lock().take();
        drop(closed);
    }

    async fn get(&self) -> Result<(u64, MultiplexedConnection), Fault> {
        let current = || self.current.lock().clone();
        if let Some(open) = current() {
            return Ok(open);
        }
        let mut count = self.connecting.lock().await;
        if let Some(open) = current() {
            return Ok(open);
        }
        *count += 1;
        let open = (*count, self.connect().await?);
        *self.current.lock() = Some(open.clone());
        Ok(open)
    }

    async fn connect(&self) -> Result<MultiplexedConnection, Fault> {
        // The tier has its own timeout, around the whole call.
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let connection = self
            .client
            .get_multiplexed_async_connection_with_config(&config);
        let mut connection = connection.await.map_err(describe)?;

        let mut info = redis::cmd("INFO");
        match info
            .arg("cluster")
            .query_async::<String>(&mut connection)
            .await
        {
            Ok(info) if info.contains("cluster_enabled:1") => Err(Fault(NO_CLUSTER.into())),
            // An account may be barred from `INFO`. A cluster then refuses the first script.
            _ => Ok(connection),
        }
    }
}

/// Keeps only the code of a server's error, as its text can quote a command's arguments.
pub(super) fn describe(error: RedisError) -> Fault {
    Fault(match error.code() {
        Some("CROSSSLOT" | "MOVED" | "ASK" | "CLUSTERDOWN") => NO_CLUSTER.into(),
        Some(code) => format!("Redis refused the call with {code}"),
        None if error.is_io_error() => format!("cannot reach Redis: {error}"),
        None => format!("the call to Redis failed: {}", error.category()),
    })
}
