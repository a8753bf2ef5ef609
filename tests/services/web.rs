//! `dds web` under curl and wrk.

use std::fs;
use std::process::Command;

use crate::harness::{Cluster, Process, Signal, wait_until};
use crate::pair::Pair;

/// Counts the responses that are not a 200 with the page or a number.
const CHECKER: &str = r#"
local threads = {}
function setup(thread) table.insert(threads, thread) end
function init() wrong, page = 0, io.open("www/index.html"):read("*a") end
local paths, turn = { "/", "/", "/", "/_visits" }, 0
function request()
  turn = turn + 1
  return wrk.format("GET", paths[turn % #paths + 1])
end
function response(status, headers, body)
  if status ~= 200 or not (body == page or tonumber(body)) then wrong = wrong + 1 end
end
function done(summary)
  local errors = summary.errors
  print("wrong " .. threads[1]:get("wrong") + errors.connect + errors.read + errors.write)
end
"#;

fn published_site() -> Pair {
    let cluster = Cluster::start(3);
    fs::create_dir_all(cluster.path("www/über uns")).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<_> = (0..3 << 20).map(|_| random.u8(..)).collect();
    for (name, content) in [
        ("token", &b"s3cret"[..]),
        ("www/index.html", "<p>home</p>\n".repeat(600).as_bytes()),
        ("www/über uns/index.html", "Grüße".as_bytes()),
        ("www/film.mp4", &noise),
    ] {
        fs::write(cluster.path(name), content).unwrap();
    }
    cluster.run("publish site www").succeeds();
    let line = "web --listen ADDRESS --table site --token-file token";
    Pair::start(cluster, line)
}

/// Gives the body, if it goes to no file, and then the status.
#[track_caller]
fn curl(pair: &Pair, instance: usize, path: &str, flags: &[&str]) -> String {
    let mut command = Command::new("curl");
    command.args(["--disable", "--silent", "--show-error", "--noproxy", "*"]);
    command.args(["--write-out", "[%{http_code}]"]).args(flags);
    command.arg(format!("http://{}{path}", pair.address(instance, 0)));
    let output = Process::run(command.current_dir(pair.cluster.path("")));
    output.succeeds().text().into()
}

#[test]
fn curl_reads_resumes_and_changes() {
    let mut pair = published_site();
    assert_eq!(curl(&pair, 0, "/über%20uns", &["--location"]), "Grüße[200]");
    let head = curl(&pair, 0, "/film.mp4", &["--head"]);
    assert!(head.contains("content-type: video/mp4\r\n"), "{head}");
    let first_part = ["--range", "0-999999", "-o", "film", "--etag-save", "tag"];
    assert_eq!(curl(&pair, 0, "/film.mp4", &first_part), "[206]");
    let change = |pair: &Pair, instance, flags: &[&str]| {
        let flags = [flags, &["--oauth2-bearer", "s3cret"]].concat();
        curl(pair, instance, "/copy", &flags)
    };
    let create = ["--upload-file", "www/film.mp4", "-H", "If-None-Match: *"];
    assert!(curl(&pair, 0, "/copy", &create).ends_with("[401]"));
    assert_eq!(change(&pair, 0, &create), "[201]");
    assert_eq!(curl(&pair, 0, "/_visits", &[]), "1\n[200]");

    pair.kill_first_instance_and_a_brick();
    let rest = ["--continue-at", "-", "-o", "film"];
    assert_eq!(curl(&pair, 1, "/film.mp4", &rest), "[206]");
    assert_eq!(curl(&pair, 1, "/copy", &["-o", "copy"]), "[200]");
    let read = |name| fs::read(pair.cluster.path(name)).unwrap();
    assert!(read("film") == read("www/film.mp4") && read("copy") == read("film"));
    let if_changed = ["--etag-compare", "tag"];
    assert_eq!(curl(&pair, 1, "/film.mp4", &if_changed), "[304]");
    assert!(change(&pair, 1, &create).ends_with("[412]"));
    assert_eq!(change(&pair, 1, &["-X", "DELETE"]), "[204]");
    assert_eq!(curl(&pair, 1, "/_visits", &[]), "2\n[200]");

    fs::remove_file(pair.cluster.path("www/film.mp4")).unwrap();
    pair.cluster.run("publish site www").exits(0, "1 removed");
    assert!(curl(&pair, 1, "/film.mp4", &[]).ends_with("[404]"));
}

#[test]
fn wrk_sees_no_error_on_the_instance_that_lives() {
    let mut pair = published_site();
    fs::write(pair.cluster.path("check.lua"), CHECKER).unwrap();
    let [_doomed, load] = [0, 1].map(|instance| {
        let mut command = Command::new("wrk");
        command.args("-t 1 -c 32 -d 120 --timeout 60 -s check.lua".split(' '));
        command.arg(format!("http://{}", pair.address(instance, 0)));
        Process::start(command.current_dir(pair.cluster.path("")))
    });
    let wait_for_visits = |pair: &Pair| {
        let count = || {
            pair.cluster
                .run("get site visits:")
                .text()
                .parse()
                .unwrap_or(0)
        };
        let goal: u64 = count() + 2000;
        wait_until("the load has gone on", || count() > goal);
    };
    wait_for_visits(&pair);
    pair.kill_first_instance_and_a_brick();
    wait_for_visits(&pair);
    load.signal(Signal::INT);
    let report = load.wait().succeeds();
    assert!(report.text().ends_with("wrong 0\n"), "{}", report.text());
}
