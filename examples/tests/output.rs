//! The examples print what they are there to show.

use std::process::Command;

/// `cargo test` builds the examples beside the tests.
fn output(example: &str) -> Vec<String> {
    let this_test = std::env::current_exe().unwrap();
    let program = this_test.ancestors().nth(2).unwrap().join("examples").join(example);
    let run = Command::new(program).env_remove("REDIS_URL").output().unwrap();
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    String::from_utf8(run.stdout).unwrap().lines().map(squeeze).collect()
}

#[test]
fn the_quickstart_shows_each_tier_and_the_new_email() {
    let lines = output("quickstart");
    let first_reads = [
        "A: id 1 database First User <old@example.com>",
        "A: external id sso|42 L1 First User <old@example.com>",
        "B: id 1 L2 First User <old@example.com>",
    ];
    let last_reads = [
        "B: email old@example.com database not found",
        "B: email new@example.com L2 First User <new@example.com>",
        "B: id 1 L1 First User <new@example.com>",
    ];
    assert_eq!([&lines[..3], &lines[lines.len() - 3..]], [first_reads, last_reads]);
}

#[test]
fn the_tenants_change_on_a_commit_and_not_on_a_rollback() {
    let lines = output("tenants");
    assert_eq!(lines[1..3], lines[4..6]);
    let committed =
        [r#"tenant 1: ["blog"], shop is None"#, r#"tenant 2: ["shop"], shop is Some(1)"#];
    assert_eq!(lines[7..9], committed);
}
