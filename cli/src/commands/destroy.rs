//! `dds destroy`.

use std::io::{self, IsTerminal, Write};

use crate::cluster::Cluster;
use crate::failure::{Exit, Outcome};
use crate::output::note;

#[derive(clap::Args)]
pub struct Args {
    /// The table
    table: String,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    // Opened first, so that a table created anew while the question waits is spared.
    let (client, table) = cluster.open(&args.table)?;
    if !args.yes {
        confirm(table.name())?;
    }
    client.destroy(&table).wait()?;
    note(format!("Destroyed table {:?}.", table.name()));
    Ok(())
}

fn confirm(name: &str) -> Outcome {
    if !io::stdin().is_terminal() {
        let cause = format!("there is no terminal to ask on: pass --yes to destroy {name:?}");
        return Err(Exit::BadInput.because(cause));
    }
    let mut answer = String::new();
    let question = format!("Destroy table {name:?} and all its records, for good? [y/N] ");
    let asked = io::stderr().write_all(question.as_bytes());
    let answered = asked.and_then(|()| io::stdin().read_line(&mut answer));
    match (answered, answer.trim().to_lowercase().as_str()) {
        (Ok(_), "y" | "yes") => Ok(()),
        _ => Err(Exit::Failed.because("nothing was destroyed")),
    }
}
