//! The flags that say which cluster a client command talks to.

use std::time::Duration;

use ddslib::{Client, Config, Error, Table};

use crate::units::parse_seconds;

/// Where `dds up` puts its first brick.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";

#[derive(clap::Args)]
#[command(next_help_heading = "Options of client commands")]
pub struct Cluster {
    /// Any bricks of the cluster
    #[arg(id = "cluster", long, global = true, value_name = "ADDR[,ADDR]")]
    #[arg(env = "DDS_CLUSTER", default_value = DEFAULT_ADDRESS)]
    pub bricks: String,
    /// How long each request is retried
    #[arg(long, global = true, value_name = "SECONDS")]
    #[arg(default_value = "10", value_parser = parse_timeout)]
    pub timeout: Duration,
}

impl Cluster {
    pub fn config(&self) -> Config {
        Config::new(&self.bricks).deadline(self.timeout)
    }

    pub fn connect(&self) -> Result<Client, Error> {
        let client = Client::connect(self.config());
        client.map_err(|error| match error {
            Error::Unavailable(cause) => Error::Unavailable(format!(
                "{cause}; start one with `dds up`, or name yours with --cluster"
            )),
            other => other,
        })
    }

    pub fn open(&self, table: &str) -> Result<(Client, Table), Error> {
        let client = self.connect()?;
        let table = client.open(table).wait()?;
        Ok((client, table))
    }
}

pub fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = Some(parse_seconds(text)?).filter(|timeout| !timeout.is_zero());
    timeout.ok_or("a timeout must be above 0")
}
