//! A server that fails for a while, and calls that are cancelled.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use memiavl::{BackupOptions, BackupStore, Error, Expiry, Options, Stage};

use crate::{
    s3_server::{Reply, S3Server},
    support::{Node, Vault, contents, meanwhile, restore},
};

const MIB: usize = 1 << 20;

fn connect(server: &S3Server) -> BackupStore {
    BackupStore::with_settings(S3Server::URL, server.patient_settings()).unwrap()
}

/// One range of the log in two parts.
fn large_node() -> Node {
    let mut node = Node::new(1);
    node.commit_values(10, MIB);
    node
}

/// The method, the folder, and the first name in the query.
fn kind(request: &str) -> String {
    let (path, query) = request.split_once('?').unwrap_or((request, ""));
    let folder = path.rsplit_once('/').unwrap().0;
    format!("{folder}?{}", query.split('=').next().unwrap())
}

fn count(requests: &[String], words: &str) -> usize {
    requests.iter().filter(|request| request.contains(words)).count()
}

#[test]
fn every_kind_of_request_is_repeated_after_a_server_error_or_a_lost_answer() {
    let failures: [fn(&str) -> Reply; 2] = [
        |_| Reply::Status(503, "<Error><Code>SlowDown</Code></Error>"),
        |request| match request.contains(".zst") && request.starts_with("GET") {
            true => Reply::Status(500, ""),
            false => Reply::LoseAnswer,
        },
    ];
    for failure in failures {
        let (node, server) = (large_node(), S3Server::start());
        let (store, failed) = (connect(&server), Arc::new(Mutex::new(HashSet::new())));
        let seen = failed.clone();
        server.reply(move |request| match seen.lock().unwrap().insert(kind(request)) {
            true => failure(request),
            false => Reply::Serve,
        });
        node.back_up(&store);
        node.assert_restores(&store, None, 1);
        let failed = failed.lock().unwrap().clone();
        for expected in ["leases?", "?uploads", "?partNumber", "log?uploadId", "?delete", "GET"] {
            assert!(failed.iter().any(|kind| kind.contains(expected)), "{expected}: {failed:?}");
        }
        assert_eq!(store.list().unwrap().len(), 1);
        assert_eq!(contents(&server.directory().join("leases")).len(), 0);
    }
}

#[test]
fn only_a_failure_that_may_pass_gets_all_its_attempts() {
    let server = S3Server::start();
    let store = BackupStore::with_settings(S3Server::URL, server.settings(2)).unwrap();
    let timeout = "<Error><Code>RequestTimeout</Code></Error>";
    let passing = [(500, ""), (502, ""), (504, ""), (408, ""), (429, ""), (400, timeout)];
    let lasting = [(301, ""), (400, ""), (403, ""), (404, ""), (501, "")];
    for (answers, attempts) in [(&passing[..], 2), (&lasting[..], 1)] {
        for &(status, body) in answers {
            server.reply(move |_| Reply::Status(status, body));
            assert!(matches!(store.list(), Err(Error::BackupStore { .. })), "{status}");
            assert_eq!(server.take_requests().len(), attempts, "{status}");
        }
    }
}

#[test]
fn error_within_a_successful_answer_is_retried() {
    let (node, server, mut failures) = (large_node(), S3Server::start(), 0..2);
    server.reply(move |request| {
        match request.starts_with("POST")
            && request.contains("uploadId")
            && failures.next().is_some()
        {
            true => Reply::Status(200, "<Error><Code>InternalError</Code></Error>"),
            false => Reply::Serve,
        }
    });
    let store = connect(&server);
    node.back_up(&store);
    assert_eq!(count(&server.take_requests(), ".zst?uploadId"), 3);
    node.assert_restores(&store, None, 1);
}

#[test]
fn upload_that_the_server_has_lost_does_not_pass_for_finished() {
    let (node, server, mut statuses) = (large_node(), S3Server::start(), [503].into_iter());
    server.reply(move |request| {
        match request.starts_with("POST") && request.contains("uploadId") {
            true => Reply::Status(statuses.next().unwrap_or(404), ""),
            false => Reply::Serve,
        }
    });
    let store = connect(&server);
    let error = store.backup(&node.dir, BackupOptions::default(), Options::default()).unwrap_err();
    assert!(matches!(error, Error::BackupStore { .. }), "{error}");
    assert_eq!(store.list().unwrap(), []);
}

#[test]
fn wrong_key_fails_at_the_first_request() {
    let server = S3Server::start();
    let wrong = [("AWS_SECRET_ACCESS_KEY", "wrong".to_owned())];
    let settings = server.patient_settings().into_iter().chain(wrong);
    let error = BackupStore::with_settings(S3Server::URL, settings).unwrap().list().unwrap_err();
    assert!(error.to_string().contains("SignatureDoesNotMatch"), "{error}");
    assert_eq!(server.take_requests().len(), 1);
}

#[test]
fn cleanup_does_not_wait_out_an_outage_a_second_time() {
    let (mut node, server, mut served) = (Node::new(1), S3Server::start(), 0..2);
    server.reply(move |_| served.next().map_or(Reply::Status(503, ""), |_| Reply::Serve));
    let store = BackupStore::with_settings(S3Server::URL, server.settings(3)).unwrap();
    store.backup(&node.commit(1).dir, BackupOptions::default(), Options::default()).unwrap_err();
    let requests = server.take_requests();
    assert_eq!((requests.len(), count(&requests, "?delete")), (2 + 3 + 2, 2), "{requests:?}");
}

#[test]
fn answers_that_are_cut_are_taken_up_again_as_long_as_they_advance() {
    let (node, server) = (large_node(), S3Server::start());
    let store = BackupStore::with_settings(S3Server::URL, server.settings(2)).unwrap();
    node.back_up(&store);
    let (relay, mut asked) = (server.relay.clone(), HashMap::<_, usize>::new());
    server.reply(move |request| {
        let times = asked.entry(request.to_owned()).or_default();
        *times += 1;
        match *times {
            // After the headers.
            1 if request.contains("list-type") => relay.cut_after(250, false),
            1..=4 if request.contains("/log/") => relay.cut_after(2 * MIB, false),
            _ => {}
        }
        Reply::Serve
    });
    server.take_requests();
    node.assert_restores(&store, None, 1);
    let requests = server.take_requests();
    assert_eq!((count(&requests, "list-type"), count(&requests, "/log/")), (2, 5), "{requests:?}");
}

#[test]
fn object_that_is_replaced_during_a_cut_is_not_called_damaged() {
    let (node, server) = (large_node(), S3Server::start());
    let store = connect(&server);
    node.back_up(&store);
    let object = contents(&server.directory().join("log")).into_keys().next().unwrap();
    let (relay, mut times) = (server.relay.clone(), 0);
    server.reply(move |request| {
        times += usize::from(request.contains("/log/"));
        match times {
            1 if request.contains("/log/") => relay.cut_after(MIB, false),
            2 if request.contains("/log/") => std::fs::write(&object, vec![0; 2 * MIB]).unwrap(),
            _ => {}
        }
        Reply::Serve
    });
    let error = restore(&store, None, None).unwrap_err();
    assert!(matches!(error, Error::BackupStore { .. }), "{error}");
}

#[test]
fn cancelled_backup_leaves_no_lease_no_part_and_no_manifest() {
    let (node, server, Vault { store, dir }) = (large_node(), S3Server::start(), Vault::new());
    for (store, place) in [(store, dir.path()), (connect(&server), &server.directory())] {
        let flag = Arc::<AtomicBool>::default();
        let (store, set) = (store.cancel_on(flag.clone()), flag.clone());
        let options = meanwhile(9 * MIB as u64, move || set.store(true, SeqCst));
        let error = store.backup(&node.dir, BackupOptions::default(), options).unwrap_err();
        assert!(matches!(error, Error::Cancelled), "{error}");
        assert!(matches!(store.expire(&Expiry::KeepLast(1)), Err(Error::Cancelled)));
        assert_eq!(contents(place).len(), 0);
        flag.store(false, SeqCst);
        assert_eq!(node.back_up(&store).version, 1);
    }
    assert_eq!(count(&server.take_requests(), "DELETE"), 1);
}

#[test]
fn calls_to_s3_work_within_an_async_task() {
    let (node, server) = (Node::with_chain(1), S3Server::start());
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let store = connect(&server);
        node.back_up(&store);
        node.assert_restores(&store, None, 23);
    });
}

/// From now on, for a minute. Returns the thread that ends it, and then forgets the requests.
fn begin_outage(server: Arc<S3Server>, refuses: bool) -> thread::JoinHandle<()> {
    if refuses {
        server.refuse_connections();
    } else {
        server.reply(|_| Reply::Status(503, ""));
        server.relay.cut_after(0, false);
    }
    thread::spawn(move || {
        thread::sleep(Duration::from_secs(60));
        server.reply(|_| Reply::Serve);
        server.take_requests();
        if refuses {
            server.accept_connections();
        }
    })
}

#[test]
#[ignore = "takes a minute; `make torture` runs it"]
fn limit_outage_of_a_minute_is_ridden_out() {
    let mut node = Node::new(1);
    // More than the sockets can buffer.
    node.commit_values(40, MIB);
    let (dir, app_hash) = (node.dir.path(), node.db.app_hash());
    let ride_out = |stage, refuses| {
        let (server, target) = (Arc::new(S3Server::start()), tempfile::tempdir().unwrap());
        let (shared, outage) = (server.clone(), Arc::new(Mutex::new(None)));
        let begun = outage.clone();
        let options = Options::default().on_progress(move |progress| {
            if progress.stage != stage || progress.done < 9 * MIB as u64 {
                return;
            }
            begun.lock().unwrap().get_or_insert_with(|| begin_outage(shared.clone(), refuses));
            // The renewal that fell due in the outage must come through too.
            while stage == Stage::Uploading
                && progress.done == progress.total
                && count(&shared.requests.lock().unwrap(), "/leases/") == 0
            {
                thread::sleep(Duration::from_millis(100));
            }
        });
        let store = connect(&server);
        store.backup(dir, BackupOptions::default(), options.clone()).unwrap();
        store.restore(None, &target, Some(app_hash), options).unwrap();
        outage.lock().unwrap().take().unwrap().join().unwrap();
        assert!(count(&server.take_requests(), "/log/") > 0, "{stage:?} was not interrupted");
        assert_eq!(contents(&server.directory().join("leases")).len(), 0);
    };
    thread::scope(|scope| {
        for stage in [Stage::Uploading, Stage::Downloading] {
            for refuses in [false, true] {
                scope.spawn(move || ride_out(stage, refuses));
            }
        }
    });
}
