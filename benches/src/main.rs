//! Prints the chosen rows, or all of them, as Markdown.

use std::path::PathBuf;
use std::process::ExitCode;

use cache_benches::rows::{Options, ROWS, Row};
use cache_benches::{hardware, heap, report};

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if arguments.iter().any(|argument| argument == "--help" || argument == "-h") {
        println!("{}", usage());
        return ExitCode::SUCCESS;
    }
    let (options, rows) = match parse(arguments) {
        Ok(parsed) => parsed,
        Err(mistake) => {
            eprintln!("{mistake}\n\n{}", usage());
            return ExitCode::FAILURE;
        }
    };
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, whose timings mean nothing: pass --release to cargo.");
    }
    if rows.iter().any(|row| row.counts_bytes) {
        heap::build_counter();
    }
    println!("{}\n\n{}", hardware::describe(), report::HEADER);
    for row in rows {
        (row.run)(&options).iter().for_each(|line| println!("{line}"));
    }
    ExitCode::SUCCESS
}

fn parse(arguments: Vec<String>) -> Result<(Options, Vec<&'static Row>), String> {
    let (mut options, mut rows) = (Options::default(), Vec::new());
    let mut arguments = arguments.into_iter();
    while let Some(argument) = arguments.next() {
        if argument == "--traces" {
            let folder = PathBuf::from(arguments.next().ok_or("--traces needs a folder")?);
            if !folder.is_dir() {
                return Err(format!("{} is not a folder", folder.display()));
            }
            options.traces = Some(folder);
        } else {
            let row = ROWS.iter().find(|row| row.name == argument);
            rows.push(row.ok_or_else(|| format!("there is no row named `{argument}`"))?);
        }
    }
    if rows.is_empty() {
        rows.extend(ROWS);
    }
    Ok((options, rows))
}

fn usage() -> String {
    let names: Vec<_> = ROWS.iter().map(|row| row.name).collect();
    format!(
        "usage: cargo run --release -p cache-benches -- [--traces DIR] [row names]\nrows: {}",
        names.join(" ")
    )
}
