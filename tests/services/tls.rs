//! Every service over TLS, under clients that use OpenSSL, in front of bricks that use TLS too.

use std::fs;
use std::process::Command;

use crate::harness::{Cluster, Output, Process, wait_until};

/// Gives the addresses of its `ready` line.
fn serve(cluster: &Cluster, line: &str) -> (Vec<String>, Process) {
    let line = format!(
        "{} --tls-cert certs/service.pem",
        line.replace("ADDR", "127.0.0.1:0")
    );
    let mut process = Process::start(&mut cluster.command(&line));
    process.ready();
    (
        process
            .stdout()
            .split_whitespace()
            .skip(1)
            .map(Into::into)
            .collect(),
        process,
    )
}

fn start(cluster: &Cluster, line: &str) -> Process {
    let mut words = line.split(' ');
    Process::start(
        Command::new(words.next().unwrap())
            .args(words)
            .current_dir(cluster.path("")),
    )
}

fn run(cluster: &Cluster, line: &str, input: &[u8]) -> Output {
    let mut process = start(cluster, line);
    process.feed(input);
    process.finish()
}

#[test]
fn all_services_speak_tls_and_nothing_else() {
    let cluster = Cluster::start_secure(1);
    cluster
        .run("certs certs --service service --host 127.0.0.1,localhost")
        .succeeds();
    fs::write(cluster.path("secret"), "s3cret").unwrap();
    let large = Vec::from_iter((0..12 << 20).map(|it| b'a' + (it % 23) as u8));
    let curl = |words: String, input: &[u8]| {
        run(
            &cluster,
            &format!(
                "curl -sSf --noproxy * --cacert certs/authority.pem --oauth2-bearer s3cret {words}"
            ),
            input,
        )
    };

    let (web, _web) = serve(&cluster, "web --listen ADDR --token-file secret");
    curl(format!("-T - https://{}/large", web[0]), &large).succeeds();
    assert!(
        curl(format!("https://{}/large", web[0]), b"")
            .succeeds()
            .stdout
            == large
    );
    let (dashboard, _dashboard) = serve(&cluster, "dashboard --listen ADDR --token-file secret");
    let (im, _im) = serve(&cluster, "im --irc ADDR --http ADDR");
    for url in [format!("{}/state", dashboard[0]), format!("{}/", im[1])] {
        curl(format!("https://{url}"), b"").succeeds();
        assert_ne!(curl(format!("http://{url}"), b"").code, Some(0));
    }

    let mut irc = start(
        &cluster,
        &format!(
            "openssl s_client -quiet -verify_return_error -CAfile certs/authority.pem -connect {}",
            im[0]
        ),
    );
    irc.feed("PASS password\r\nNICK ada\r\nUSER ada 0 * :Ada\r\n");
    wait_until("IRC welcomes", || irc.stdout().contains("Welcome, ada"));

    let (redis, _redis) = serve(&cluster, "redis --listen ADDR --password-file secret");
    let port = redis[0].rsplit_once(':').unwrap().1;
    let secure = format!("-h 127.0.0.1 -p {port} -a s3cret --tls --cacert certs/authority.pem");
    assert_eq!(
        run(
            &cluster,
            &format!("redis-cli {secure} -x set large"),
            &large
        )
        .text(),
        "OK\n"
    );
    assert!(
        run(&cluster, &format!("redis-cli {secure} get large"), b"")
            .stdout
            .trim_ascii_end()
            == large
    );
    run(
        &cluster,
        &format!("redis-benchmark {secure} -t incr -n 2000 -c 4 -P 50"),
        b"",
    )
    .succeeds();
    assert_eq!(cluster.run("get redis counter:__rand_int__").text(), "2000");
    assert!(
        !run(
            &cluster,
            &format!("redis-cli -h 127.0.0.1 -p {port} -a s3cret ping"),
            b""
        )
        .text()
        .contains("PONG")
    );
}
