//! What each further cache type adds to a release binary and to its build, beside moka and quick_cache.
//!
//! `cargo bench --bench build_cost`
//!
//! It builds a small program with one cache type and with five, and divides the difference by four.
//! Each type has `String` keys and its own value type, and is built with a size and a lifetime, read
//! through its coalescing `get`, inserted into and invalidated.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use larder::BoxError;

const MORE_TYPES: usize = 4;

/// A name, and the body of `async fn exercise<const N: usize>(key: String) -> usize`.
const CONTENDERS: [(&str, &str); 4] = [
    (
        "moka",
        "let cache = moka::future::Cache::builder().max_capacity(100).time_to_live(HOUR).build();
         let value = cache.try_get_with_by_ref(&key, load::<N>(key.clone())).await.unwrap();
         cache.insert(key.clone(), value).await;
         cache.invalidate(&key).await;
         cache.get(&key).await.map_or(0, |value| value.0.len())",
    ),
    (
        "larder, get",
        "let builder = larder::CacheBuilder::new().maximum_size(100).expire_after_write(HOUR);
         let cache = builder.build(|key: String| async { Ok(load::<N>(key).await?) }).unwrap();
         let value = cache.get(&key).await.unwrap();
         cache.insert(key.clone(), value);
         cache.invalidate(&key);
         cache.get_if_present(&key).map_or(0, |value| value.0.len())",
    ),
    (
        "larder, get_or_try_init",
        "let builder = larder::CacheBuilder::new().maximum_size(100).expire_after_write(HOUR);
         let cache = builder.build_manual().unwrap();
         let value = cache.get_or_try_init(&key, load::<N>(key.clone())).await.unwrap();
         cache.insert(key.clone(), value);
         cache.invalidate(&key);
         cache.get_if_present(&key).map_or(0, |value| value.0.len())",
    ),
    (
        "quick_cache",
        "let cache = quick_cache::sync::Cache::<String, _>::new(100);
         let value = cache.get_or_insert_async(&key, load::<N>(key.clone())).await.unwrap();
         cache.insert(key.clone(), value);
         cache.remove(&key);
         cache.get(&key).map_or(0, |value| value.0.len())",
    ),
];

fn main() -> Result<(), BoxError> {
    let package = Path::new(env!("CARGO_TARGET_TMPDIR")).join("build-cost");
    create(&package)?;
    // The first build also compiles the dependencies, so it is not measured.
    build(&package, "key.len()", 1)?;

    println!("for each further cache type (and as a multiple of moka's)");
    let mut of_moka = None;
    for (name, body) in CONTENDERS {
        let (one, many) = (
            build(&package, body, 1)?,
            build(&package, body, 1 + MORE_TYPES)?,
        );
        let [bytes, seconds] = [0, 1].map(|i| (many[i] - one[i]) / MORE_TYPES as f64);
        let moka = *of_moka.get_or_insert([bytes, seconds]);
        println!(
            "{name:<24} {:4.0} KB ({:.2}x)   {seconds:5.1} s ({:.2}x)",
            bytes / 1000.0,
            bytes / moka[0],
            seconds / moka[1],
        );
    }
    Ok(())
}

fn create(package: &Path) -> Result<(), BoxError> {
    let larder = env!("CARGO_MANIFEST_DIR");
    let manifest = format!(
        r#"[package]
name = "build-cost"
edition = "2024"

[workspace]

[dependencies]
larder = {{ path = {larder:?} }}
moka = {{ version = "0.12", features = ["future"] }}
quick_cache = "0.8"
tokio = {{ version = "1", features = ["macros", "rt-multi-thread", "time"] }}

[profile.release]
strip = true
"#
    );
    fs::create_dir_all(package.join("src"))?;
    fs::write(package.join("Cargo.toml"), manifest)?;
    fs::copy(
        Path::new(larder).join("Cargo.lock"),
        package.join("Cargo.lock"),
    )?;
    Ok(())
}

/// Builds a program with this many cache types, on one core. Returns its bytes and the seconds taken.
fn build(package: &Path, body: &str, types: usize) -> Result<[f64; 2], BoxError> {
    let calls = (0..types).map(|n| format!("println!(\"{{}}\", exercise::<{n}>(key()).await);\n"));
    let calls: String = calls.collect();
    let program = format!(
        "#![allow(dead_code)]
         const HOUR: std::time::Duration = std::time::Duration::from_secs(3600);
         #[derive(Clone)]
         struct Row<const N: usize>(String, [u64; N]);
         async fn load<const N: usize>(key: String) -> std::io::Result<Row<N>> {{
             tokio::task::yield_now().await;
             Ok(Row(key, [0; N]))
         }}
         async fn exercise<const N: usize>(key: String) -> usize {{ {body} }}
         #[tokio::main]
         async fn main() {{ let key = || std::env::args().collect::<String>(); {calls} }}"
    );
    fs::write(package.join("src/main.rs"), program)?;

    let (target, start) = (package.join("target"), Instant::now());
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--release", "--quiet", "--jobs=1", "--target-dir"]);
    if !cargo.arg(&target).current_dir(package).status()?.success() {
        return Err("the program did not build".into());
    }
    let seconds = start.elapsed().as_secs_f64();
    let binary = format!("release/build-cost{}", std::env::consts::EXE_SUFFIX);
    Ok([fs::metadata(target.join(binary))?.len() as f64, seconds])
}
