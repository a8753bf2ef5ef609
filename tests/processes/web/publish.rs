//! `dds publish`.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;

use super::Web;
use crate::harness::Cluster;

fn write(cluster: &Cluster, name: &str, content: &str) {
    let path = cluster.path(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

fn files(cluster: &Cluster) -> Vec<String> {
    let client = cluster.client();
    let records = client.scan(&client.open("site").wait().unwrap());
    let keys = records.map(|it| String::from_utf8(it.unwrap().0.to_vec()).unwrap());
    let mut files: Vec<_> = keys.filter(|it| it.starts_with('/')).collect();
    files.sort();
    files
}

#[test]
fn publishing_again_changes_only_what_differs() {
    let cluster = Cluster::start(1);
    for name in ["index.html", "edited", "日本/100% a?.txt"] {
        write(&cluster, &format!("www/{name}"), name);
    }
    (0..1200).for_each(|it| write(&cluster, &format!("www/old/{it}"), ""));
    (cluster.run("publish site www")).exits(0, "1,203 stored, 0 unchanged, 0 removed");
    let web = Web::start(&cluster, "");
    web.get("/日本/100%25%20a%3F.txt").is(200, "日本");
    web.get("/_visits").is(200, "1");
    let home = web.get("/").is(200, "index.html");

    fs::remove_dir_all(cluster.path("www/old")).unwrap();
    write(&cluster, "www/edited", "anew");
    (cluster.run("publish site www")).exits(0, "1 stored, 2 unchanged, 1,200 removed");
    assert_eq!(
        files(&cluster),
        ["/edited", "/index.html", "/日本/100% a?.txt"]
    );
    assert_eq!(web.get("/").header("etag"), home.header("etag"));
    web.get("/edited").is(200, "anew");
    web.get("/_visits").is(200, "2");
}

#[test]
fn no_link_is_followed_out_of_the_directory() {
    let cluster = Cluster::start(1);
    for name in [
        "outside/secret",
        "www/v2/a",
        "www/.env",
        "www/.well-known/b",
    ] {
        write(&cluster, name, name);
    }
    let absolute = cluster.path("outside/secret");
    for (link, target) in [
        ("file-out", "../outside/secret"),
        ("folder-out", "../outside"),
        ("by-two-links", "folder-out/secret"),
        ("absolute", absolute.to_str().unwrap()),
        ("broken", "nothing"),
        ("itself", "itself"),
        ("v2/up", ".."),
        ("latest", "v2"),
        ("alias", "v2/a"),
    ] {
        symlink(target, cluster.path("www").join(link)).unwrap();
    }
    let _socket = UnixListener::bind(cluster.path("www/socket")).unwrap();
    (cluster.run("publish site www"))
        .exits(0, "\"www/file-out\": it is a link that")
        .exits(0, "\"www/v2/up\": it is a link to a folder above")
        .exits(0, "\"www/socket\": it is no ordinary file")
        .exits(0, "\"www/.env\": it is hidden");
    assert_eq!(
        files(&cluster),
        ["/.well-known/b", "/alias", "/latest/a", "/v2/a"]
    );
    (cluster.run("publish site www --hidden")).exits(0, "1 stored, 4 unchanged");
}

#[test]
fn a_directory_that_is_unfit_changes_nothing() {
    let cluster = Cluster::start(1);
    write(&cluster, "www/a", "old");
    cluster.run("publish site www").succeeds();
    write(&cluster, "www/a", "new");
    (cluster.run("publish site absent")).exits(2, "No such file");
    (cluster.run("publish site www/a")).exits(2, "Not a directory");
    for (name, bytes, cause) in [
        (&b"large"[..], (16 << 20) + 1, "over 16 MiB"),
        (b"caf\xe9", 0, "not UTF-8"),
        (b"two\nlines", 0, "control character"),
    ] {
        let path = cluster.path("www").join(OsStr::from_bytes(name));
        fs::File::create(&path).unwrap().set_len(bytes).unwrap();
        cluster.run("publish site www").exits(2, cause);
        fs::remove_file(path).unwrap();
    }
    assert_eq!(cluster.run("get site /a").text(), "old");
}
