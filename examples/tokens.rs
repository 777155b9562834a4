//! Access tokens that each carry their own deadline. A token is never served near its end, and one
//! that is in use is renewed in the background, so only its first reader waits.
//!
//! Tokio's time is paused, so the hour passes at once.

use std::time::Duration;

use larder::{BoxError, CacheBuilder, Expiry};
use tokio::time::{Instant, sleep};

const MINUTE: Duration = Duration::from_secs(60);

#[derive(Clone)]
struct Token {
    valid_until: Instant,
}

impl Token {
    fn time_left(&self) -> Duration {
        self.valid_until.saturating_duration_since(Instant::now())
    }
}

struct TokenLife;

impl Expiry<String, Token> for TokenLife {
    /// The margin leaves time for the request that carries the token to arrive.
    fn expire_after_create(&self, _audience: &String, token: &Token) -> Option<Duration> {
        Some(token.time_left().saturating_sub(MINUTE))
    }

    fn refresh_after(&self, _audience: &String, token: &Token) -> Option<Duration> {
        Some(token.time_left() / 2)
    }
}

/// Stands for a call to an identity provider, which decides how long each token lasts.
async fn issue(audience: String, started: Instant) -> Result<Token, BoxError> {
    sleep(Duration::from_millis(300)).await;
    let minutes = if audience == "billing" { 20 } else { 50 };
    let now = started.elapsed().as_secs() / 60;
    println!("minute {now:>2}: issued a token for {audience}, good for {minutes} minutes");
    Ok(Token {
        valid_until: Instant::now() + minutes * MINUTE,
    })
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    let started = Instant::now();
    let tokens = CacheBuilder::new()
        .expire_after(TokenLife)
        .record_stats()
        .removal_listener(move |audience, _token, cause| {
            if cause.was_evicted() {
                let now = started.elapsed().as_secs() / 60;
                println!("minute {now:>2}: the token for {audience} expired, as nobody used it");
            }
        })
        .build(move |audience| issue(audience, started))?;

    tokens.get("reports").await?;
    let mut least_left = Duration::MAX;
    for _ in 0..60 {
        least_left = least_left.min(tokens.get("billing").await?.time_left());
        sleep(MINUTE).await;
    }

    let (stats, minutes) = (tokens.stats(), least_left.as_secs() / 60);
    println!("{} of {} reads waited", stats.misses, stats.requests());
    println!("every token for billing was served with at least {minutes} minutes left");
    Ok(())
}
