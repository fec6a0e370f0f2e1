//! What the derive adds to a user's build, for each entity with four indexes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use crate::report::{Line, Target, Unit};
use crate::sampling::medians;

const CHECKED: usize = 50;
const BUILT: usize = 10;
const ROUNDS: usize = 7;

const ENTITY: &str = "
#[derive(serde::Serialize, serde::Deserialize, multi_index_cache::MultiIndexCache)]
pub struct User {
    #[cache(primary)] id: u64,
    #[cache(unique)] email: String,
    #[cache(unique)] external_id: Option<String>,
    #[cache(index)] team_id: u64,
    name: String,
    age: u32,
}";

/// Only what a program calls reaches its binary.
const USE: &str = r#"
struct Repo;

impl UserLoader for Repo {
    type Error = std::io::Error;
    async fn by_id(&self, _: &u64) -> std::io::Result<Option<User>> { Ok(None) }
    async fn by_email(&self, _: &str) -> std::io::Result<Option<User>> { Ok(None) }
    async fn by_external_id(&self, _: &str) -> std::io::Result<Option<User>> { Ok(None) }
    async fn by_team_id(&self, _: &u64) -> std::io::Result<Vec<User>> { Ok(Vec::new()) }
}

pub async fn run() -> Result<(), multi_index_cache::Error> {
    let users = UserCache::builder(Repo).store(multi_index_cache::MemoryStore::new()).build().await?;
    users.get_by_id(&1).await?;
    users.get_by_external_id("a").await?;
    users.get_by_team_id(&1).await?;
    if let Some(user) = users.get_by_email("a").await? {
        users.invalidate(&user).await?;
    }
    let _ = users.save(async { Err(()) }).await;
    Ok(())
}"#;

pub fn run() -> Vec<Line> {
    let project = Project::create();
    let ours = [
        ", multi_index_cache::MultiIndexCache",
        "#[cache(primary)]",
        "#[cache(unique)]",
        "#[cache(index)]",
    ];
    let serde_only = ours.iter().fold(ENTITY.to_owned(), |text, part| text.replace(part, ""));
    let check = |entity: &str| {
        let (project, program) = (&project, program(entity, CHECKED, false));
        move || project.cargo("check", &program) / CHECKED as f64
    };
    // Medians, since the least time would favour the short checks: they can fall wholly in a quiet moment.
    let [empty, serde, both] =
        medians(ROUNDS, [&mut check(""), &mut check(&serde_only), &mut check(ENTITY)]);

    let [one, more] = [1, 1 + BUILT].map(|count| {
        project.cargo("build", &program(&[ENTITY, USE].concat(), count, true));
        fs::metadata(project.0.join("target/debug/entities")).expect("the binary is built").len()
    });
    vec![
        Line::new("`cargo check` of the derive, for each entity", Unit::Seconds, both - serde)
            .beside("serde's two derives", serde - empty)
            .target(Target::RatioAtMost(7.0)),
        Line::new(
            "debug binary without debug info, for each entity",
            Unit::Bytes,
            (more - one) as f64 / BUILT as f64,
        )
        .target(Target::AtMost(350_000.0)),
    ]
}

fn program(entity: &str, count: usize, is_run: bool) -> String {
    let modules: String =
        (0..count).map(|number| format!("mod m{number} {{{entity}\n}}\n")).collect();
    let calls: String = (0..count)
        .filter(|_| is_run)
        .map(|number| format!("m{number}::run().await.unwrap();\n"))
        .collect();
    format!(
        "#![allow(dead_code)]\n{modules}#[tokio::main(flavor = \"current_thread\")]\nasync fn main() {{\n{calls}}}\n"
    )
}

/// A package that depends on the library, as a user's would.
struct Project(PathBuf);

impl Project {
    fn create() -> Self {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
        let folder = root.join("target/derive-cost");
        let manifest = r#"
            [package]
            name = "entities"
            edition = "2024"

            [dependencies]
            multi-index-cache = { path = "../../cache-core" }
            serde = { version = "1", features = ["derive"] }
            tokio = { version = "1", features = ["macros", "rt"] }

            [profile.dev]
            debug = false
            incremental = false

            [workspace]"#;
        fs::create_dir_all(folder.join("src")).expect("create the package");
        fs::write(folder.join("Cargo.toml"), manifest).expect("write the manifest");
        fs::copy(root.join("Cargo.lock"), folder.join("Cargo.lock")).expect("copy the lock file");
        Self(folder)
    }

    /// Returns the seconds that the command took.
    fn cargo(&self, command: &str, program: &str) -> f64 {
        fs::write(self.0.join("src/main.rs"), program).expect("write the program");
        let (mut cargo, start) = (Command::new(env!("CARGO")), Instant::now());
        let status = cargo
            .args([command, "--quiet", "--target-dir", "target"])
            .current_dir(&self.0)
            .status();
        assert!(status.is_ok_and(|status| status.success()), "`cargo {command}` failed");
        start.elapsed().as_secs_f64()
    }
}
