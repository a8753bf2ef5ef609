//! A brick on a small file system.

use std::fs;

use ddslib::{Client, Error, TableOptions};

use crate::harness::{Ports, Process, Signal, dds, wait_until};
use crate::hosts::Namespace;

#[test]
fn a_full_disk_stops_only_puts_and_only_until_space_is_freed() {
    let (mount, ports) = (tempfile::tempdir().unwrap(), Ports::reserve(1));
    let (mount, address) = (mount.path().display(), ports.address(0));
    let holder = Namespace::new(
        "--mount",
        &format!("mount -t tmpfs -o size=4m tmpfs '{mount}'"),
    );
    let disk = format!("/proc/{}/root{mount}", holder.id());
    let ballast = format!("{disk}/ballast");
    fs::write(&ballast, vec![1; 2 << 20]).unwrap();
    let start = || {
        let line =
            format!("brick --init --listen {address} --segment-size 64K --stop-with-stdin --dir");
        let mut brick = Process::start(dds(&line).arg(format!("{disk}/brick")));
        brick.ready();
        brick
    };
    let mut brick = start();
    let client = Client::connect(&address).unwrap();
    let table = client.create("t", TableOptions::new()).wait().unwrap();
    let put = |key: u64| client.put(&table, key, [key as u8; 4000]).wait();
    let (stored, error) = (0..2000)
        .find_map(|key| Some((key, put(key).err()?)))
        .unwrap();
    assert_eq!(error, Error::DiskFull);

    for (removed, signal) in [(0, Signal::KILL), (1, Signal::TERM)] {
        assert!(client.remove(&table, removed).wait().unwrap().was_present);
        brick.signal(signal);
        brick.wait();
        brick = start();
        for key in 0..=stored {
            let value = client
                .get(&table, key)
                .wait()
                .unwrap()
                .map(|it| it.value.to_vec());
            assert!(value == (removed < key && key < stored).then(|| vec![key as u8; 4000]));
        }
    }
    fs::remove_file(ballast).unwrap();
    (stored..stored + 100).for_each(|key| wait_until("puts work again", || put(key).is_ok()));
}
