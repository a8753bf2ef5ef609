//! The Redis gateway beside `redis-server`, under one generator.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use dds_bench::{Failure, load};
use ddslib::{Durability, TableOptions};
use tempfile::TempDir;

use crate::{Scale, VALUE_SIZE, loaded_table, start_cluster};

const CONNECTIONS: usize = 4;
const PIPELINE: usize = 100;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Get,
    Set,
    /// With `WAIT 1 0` at the end of each pipeline.
    SetAndWait,
}

/// Dropping it kills the process and deletes its files.
struct Server {
    process: Child,
    port: u16,
    directory: TempDir,
}

impl Server {
    fn start(command: &mut Command, port: u16) -> Result<Self, Failure> {
        // On the disk that the bricks use.
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let log = File::create(directory.path().join("log"))?;
        let process = command.current_dir(&directory).stderr(log).spawn();
        let process = process.map_err(|error| format!("{:?}: {error}", command.get_program()))?;
        Ok(Self {
            process,
            port,
            directory,
        })
    }

    fn failure(&self) -> Failure {
        let log = std::fs::read_to_string(self.directory.path().join("log"));
        format!("a server did not start: {log:?}").into()
    }

    fn gateway(bricks: &str, table: &str) -> Result<Self, Failure> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dds"));
        command.args(["redis", "--listen", "127.0.0.1:0", "--table", table]);
        command.args(["--cluster", bricks]).stdout(Stdio::piped());
        let (mut server, mut line) = (Self::start(&mut command, 0)?, String::new());
        let output = server.process.stdout.as_mut();
        BufReader::new(output.ok_or("the gateway has no output")?).read_line(&mut line)?;
        let (_, port) = line
            .trim()
            .rsplit_once(':')
            .ok_or_else(|| server.failure())?;
        server.port = port.parse()?;
        Ok(server)
    }

    /// Returns once its `INFO` mentions `sign`. Snapshots are off, since they would only slow it.
    fn redis(flags: &str, sign: &str) -> Result<Self, Failure> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let flags = format!("--bind 127.0.0.1 --port {port} --logfile log {flags}");
        let mut command = Command::new("redis-server");
        command.args(flags.split_whitespace()).args(["--save", ""]);
        let (mut server, began) = (Self::start(&mut command, port)?, Instant::now());
        while !server.info().is_ok_and(|info| info.contains(sign)) {
            if server.process.try_wait()?.is_some() || began.elapsed() > PATIENCE {
                return Err(server.failure());
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(server)
    }

    /// A primary and its replica, which both sync every write.
    fn durable_pair() -> Result<[Self; 2], Failure> {
        let flags = "--appendonly yes --appendfsync always --repl-diskless-sync-delay 0";
        let primary = Self::redis(flags, "role:master")?;
        let flags = format!("{flags} --replicaof 127.0.0.1 {}", primary.port);
        Ok([primary, Self::redis(&flags, "master_link_status:up")?])
    }

    fn info(&self) -> io::Result<String> {
        let mut stream = self.connect()?;
        stream.write_all(b"INFO\r\nQUIT\r\n")?;
        io::read_to_string(stream)
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let stream = TcpStream::connect(("127.0.0.1", self.port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(stream)
    }

    fn preload(&self, keys: Range<u64>, work: Work) -> Result<(), Failure> {
        let (mut connection, keys) = (Connection::new(self)?, Vec::from_iter(keys));
        (keys.chunks(PIPELINE)).try_for_each(|keys| connection.exchange(work, keys))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

struct Connection {
    stream: BufReader<TcpStream>,
    commands: Vec<u8>,
    stamp: u64,
}

impl Connection {
    fn new(server: &Server) -> io::Result<Self> {
        Ok(Self {
            stream: BufReader::with_capacity(64 << 10, server.connect()?),
            commands: Vec::new(),
            stamp: 0,
        })
    }

    /// One pipeline. Any reply but the right one fails the suite.
    fn exchange(&mut self, work: Work, keys: &[u64]) -> Result<(), Failure> {
        let (mut value, mut scratch) = ([0; VALUE_SIZE], [0; VALUE_SIZE]);
        let key_header = format!("${}\r\n", load::key(0).len());
        let value_header = format!("${VALUE_SIZE}\r\n");
        self.commands.clear();
        self.stamp += 1;
        let mut push = |parts: &[&[u8]]| parts.iter().for_each(|it| self.commands.extend(*it));
        for &number in keys {
            let (header, key) = (key_header.as_bytes(), load::key(number));
            if work == Work::Get {
                push(&[b"*2\r\n$3\r\nGET\r\n", header, &key, b"\r\n"]);
            } else {
                load::fill(&mut value, number, self.stamp);
                push(&[b"*3\r\n$3\r\nSET\r\n", header, &key, b"\r\n"]);
                push(&[value_header.as_bytes(), &value, b"\r\n"]);
            }
        }
        if work == Work::SetAndWait {
            push(&[b"*3\r\n$4\r\nWAIT\r\n$1\r\n1\r\n$1\r\n0\r\n"]);
        }
        self.stream.get_mut().write_all(&self.commands)?;

        for &number in keys {
            if work != Work::Get {
                self.expect(b"+OK\r\n")?;
                continue;
            }
            self.expect(value_header.as_bytes())?;
            self.stream.read_exact(&mut value)?;
            self.expect(b"\r\n")?;
            if !load::is_right(&value, number, &mut scratch) {
                return Err(format!("key {number} has a wrong value").into());
            }
        }
        match work {
            Work::SetAndWait => self.expect(b":1\r\n"),
            _ => Ok(()),
        }
    }

    fn expect(&mut self, line: &[u8]) -> Result<(), Failure> {
        if self.stream.buffer().starts_with(line) {
            self.stream.consume(line.len());
            return Ok(());
        }
        let mut found = Vec::new();
        self.stream.read_until(b'\n', &mut found)?;
        match found == line {
            true => Ok(()),
            false => Err(format!("a wrong reply: \"{}\"", found.escape_ascii()).into()),
        }
    }
}

/// Servers, each with the keys that it holds.
type Shards<'a> = &'a [(&'a Server, Range<u64>)];

/// Commands per second, with the connections dealt out evenly among the shards.
fn rate(shards: Shards, work: Work, span: Duration) -> Result<f64, Failure> {
    let began = Instant::now();
    let drive = |number: usize| -> Result<usize, Failure> {
        let (server, keys) = &shards[number % shards.len()];
        let (mut connection, mut done) = (Connection::new(server)?, 0);
        let mut random = fastrand::Rng::with_seed(number as u64);
        while began.elapsed() < span {
            connection.exchange(work, &[(); PIPELINE].map(|()| random.u64(keys.clone())))?;
            done += PIPELINE;
        }
        Ok(done)
    };
    let counts = thread::scope(|scope| {
        let threads: [_; CONNECTIONS] = std::array::from_fn(|it| scope.spawn(move || drive(it)));
        threads.map(|it| it.join().unwrap_or(Err("a generator panicked".into())))
    });
    let done = counts.into_iter().sum::<Result<usize, _>>()?;
    Ok(done as f64 / began.elapsed().as_secs_f64())
}

/// Measures our side and Redis's in turn, and prints a row.
fn compare(name: &str, sides: [(Shards, Work); 2], scale: Scale) -> Result<(), Failure> {
    let (span, runs) = scale.pick((Duration::from_secs(3), 5), (Duration::from_millis(300), 1));
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..runs {
        for ((shards, work), rates) in sides.iter().zip(&mut rates) {
            rates.push(rate(shards, *work, span)?);
        }
    }
    let [(ours, our_range), (theirs, their_range)] = rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        let range = format!("{:.0} to {:.0}", rates[0], rates[runs - 1]);
        (rates[runs / 2], range)
    });
    let ratio = ours / theirs;
    println!("| {name} | {ours:.0} | {our_range} | {theirs:.0} | {their_range} | {ratio:.2} |");
    Ok(())
}

pub fn run(scale: Scale) -> Result<(), Failure> {
    let keys = scale.pick(100_000, 2000);
    let cluster = start_cluster(4, &[])?;
    let options = TableOptions::new().replicas(2).durability(Durability::Sync);
    loaded_table(&cluster, ("redis", options), (keys, VALUE_SIZE))?;
    let gateway = Server::gateway(&cluster.addresses(), "redis")?;
    let ours = &[(&gateway, 0..keys)];
    println!("| Work | Gateway, median per second | Range | Redis | Range | Ratio |");

    let single = Server::redis("", "role:master")?;
    single.preload(0..keys, Work::Set)?;
    let theirs = &[(&single, 0..keys)];
    compare("GET", [(ours, Work::Get), (theirs, Work::Get)], scale)?;
    drop(single);

    let [[first, _], [second, _]] = &[Server::durable_pair()?, Server::durable_pair()?];
    let theirs = &[(first, 0..keys / 2), (second, keys / 2..keys)];
    for (primary, keys) in theirs {
        primary.preload(keys.clone(), Work::SetAndWait)?;
    }
    let sides: [(Shards, _); 2] = [(ours, Work::Set), (theirs, Work::SetAndWait)];
    compare("SET, durable in two copies", sides, scale)
}
