//! The dashboard in Chromium, and the metrics under promtool.

use std::process::Command;

use crate::browser::Browser;
use crate::harness::{Cluster, Ports, Process, wait_until};

const MARKUP: &str = "<img/src=x>";

fn start(cluster: &Cluster, flags: &str) -> (String, Process) {
    let mut process =
        Process::start(&mut cluster.command(&format!("dashboard --listen 127.0.0.1:0 {flags}")));
    (format!("http://{}/", process.ready()), process)
}

fn load(cluster: &Cluster, table: &str, op: &str) -> Process {
    Process::start(&mut cluster.command(&format!(
        "bench {table} --op {op} --keys 2000 --depth 4 --seconds 600"
    )))
}

fn wait_for_figure(browser: &mut Browser, selector: &str, above: f64) {
    let figure = format!(
        "parseFloat(document.querySelector('{selector}')?.innerText.replace('K', 'e3')) > {above}"
    );
    wait_until(selector, || browser.evaluate(&figure) == true);
}

fn assert_fits(browser: &mut Browser) {
    let overflowing =
        "[document.documentElement, ...document.querySelectorAll('.card, .brick, .leaf')]
        .filter(it => it.scrollWidth > it.clientWidth + 1).map(it => it.className)";
    assert_eq!(browser.evaluate(overflowing), serde_json::json!([]));
}

#[test]
fn the_page_follows_a_brick_through_its_death_and_recovery() {
    let mut cluster = Cluster::start(4);
    cluster
        .run("create users --partitions 8 --fixed-partitions")
        .succeeds();
    cluster
        .run(&format!("create {MARKUP} --partitions 1 --replicas 2"))
        .succeeds();
    let (url, dashboard) = start(&cluster, "");
    let mut browser = Browser::open(&url);
    let _loads = ["get", "put"].map(|op| load(&cluster, "users", op));
    browser.wait_for("#verdict", "Healthy");
    assert_eq!(browser.texts(".table .name"), [MARKUP, "users"]);
    assert_eq!(
        browser.texts(".leaf > b"),
        [
            "root", "000", "100", "010", "110", "001", "101", "011", "111"
        ]
    );
    assert_eq!(
        (
            browser.texts(".brick.up").len(),
            browser.texts(".chip").len()
        ),
        (4, 2 + 8 * 3)
    );
    for (figure, above) in [
        ("b.reads", 50.0),
        ("b.writes", 50.0),
        ("b.probe", 0.0),
        ("b.vote", 0.0),
    ] {
        wait_for_figure(&mut browser, figure, above);
    }

    cluster.kill([3]);
    browser.wait_for(".brick.down", &cluster.address(3));
    browser.wait_for("#verdict", "Degraded");
    browser.wait_for("#problems li", "is down");
    browser.wait_for("#recoveries li", "Waiting for a replica");
    browser.wait_for(".leaf.degraded", "");
    browser.screenshot("dashboard-degraded");

    // A copy of this size is over between two looks, so the page is shown one that it has missed.
    browser.evaluate(
        "window.real = fetch; window.fetch = async (...args) => {
            const state = await (await real(...args)).json();
            state.tables[1].partitions.find(it => it[1] == 'degraded')[3] = 0;
            return Response.json(state);
        }",
    );
    browser.wait_for("#recoveries li", "is rebuilding 1 replica");
    browser.wait_for(".chip.joining", "+");
    browser.evaluate("window.fetch = real");
    cluster.restart([3]);
    browser.wait_for("#verdict", "Healthy");
    browser.wait_for("#recoveries li", "None");
    browser.evaluate("document.querySelector('.brick').click()");
    browser.wait_for("#chosen", "lock waiters");
    assert_fits(&mut browser);
    browser.screenshot("dashboard-recovered");

    let foreign = "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(location.origin)).length";
    assert_eq!(
        browser.evaluate(&format!(
            "{foreign} + document.querySelectorAll('main img').length"
        )),
        0
    );
    drop(dashboard);
    browser.wait_for("#verdict", "No contact");
}

#[test]
fn the_page_asks_for_its_token() {
    let cluster = Cluster::start_secure(1);
    std::fs::write(cluster.path("token"), "s3cret").unwrap();
    let (url, _dashboard) = start(
        &cluster,
        "--token-file token --credentials certs/client.pem",
    );
    let mut browser = Browser::open(&url);
    browser.wait_for("#verdict", "Locked");
    browser.enter("#token", "wrong");
    browser.wait_for("#refusal", "wrong");
    assert!(browser.texts(".brick").is_empty());
    browser.enter("#token", "s3cret");
    browser.wait_for(".brick.up", &cluster.address(0));
}

fn stays_readable_with(bricks: usize) {
    let mut cluster = Cluster::start(bricks);
    cluster
        .run("create users --partitions 512 --fixed-partitions")
        .succeeds();
    let (url, _dashboard) = start(&cluster, "");
    let mut browser = Browser::open(&url);
    browser.look_as(1280, 900, "dark");
    browser.wait_for("#summary", &format!("{bricks} of {bricks} bricks up"));
    cluster.kill([bricks - 1]);
    browser.wait_for(".tiles .brick.down", "!");
    browser.wait_for(".bundle.degraded", "32 parts");
    assert_eq!(
        (
            browser.texts(".brick").len(),
            browser.texts(".bundle").len()
        ),
        (bricks, 16)
    );
    let bricks_end =
        browser.evaluate("document.querySelector('#bricks').getBoundingClientRect().bottom");
    assert!(bricks_end.as_f64().unwrap() < 900.0, "{bricks_end}");
    assert_fits(&mut browser);
    browser.screenshot(&format!("dashboard-{bricks}"));
    for _ in 0..2 {
        browser.evaluate("document.querySelector('.bundle').click()");
    }
    assert_eq!(browser.texts(".leaf > b"), ["000000000", "100000000"]);
    browser.evaluate("document.querySelector('.back').click()");
    browser.look_as(400, 900, "light");
    wait_until("it is drawn narrow", || browser.texts(".bundle").len() == 4);
    assert_fits(&mut browser);
}

#[test]
fn many_bricks_are_tiles_and_deep_branches_open_on_a_click() {
    stays_readable_with(13);
}

#[test]
#[ignore = "it needs the machine to itself"]
fn the_page_stays_readable_with_128_bricks() {
    stays_readable_with(128);
}

#[test]
fn promtool_accepts_the_metrics_of_a_brick_and_of_a_cluster() {
    let ports = Ports::reserve(1);
    let cluster = Cluster::start_with(1, &format!("--metrics {}", ports.address(0)));
    cluster.run("create \"t\\").succeeds();
    cluster.run("put \"t\\ k v").succeeds();
    let (url, _dashboard) = start(&cluster, "");
    for url in [url, format!("http://{}/", ports.address(0))] {
        let metrics = Process::run(Command::new("curl").args([
            "-sSf",
            "--noproxy",
            "*",
            &format!("{url}metrics"),
        ]))
        .succeeds();
        assert!(metrics.text().contains("\ndds_brick_queue_votes"));
        let mut promtool = Process::start(Command::new("promtool").args(["check", "metrics"]));
        promtool.feed(metrics.stdout);
        promtool.finish().succeeds();
    }
}
