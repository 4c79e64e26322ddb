//! An S3 server on loopback, behind a relay that can cut connections.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use hyper::{
    Request,
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::rt::TokioIo;
use s3s::{auth::SimpleAuth, service::S3ServiceBuilder};

const KEY: &str = "test-key";
const SECRET: &str = "test-secret";

#[derive(Default)]
pub struct Relay {
    /// Bytes, either way, until a connection is cut.
    fuse: Mutex<Option<usize>>,
    stays_down: AtomicBool,
    is_down: AtomicBool,
    pub cuts: AtomicUsize,
}

pub struct S3Server {
    pub relay: Arc<Relay>,
    /// The method and target of each request.
    pub requests: Arc<Mutex<Vec<String>>>,
    endpoint: SocketAddr,
    _runtime: tokio::runtime::Runtime,
    root: tempfile::TempDir,
}

impl S3Server {
    pub const URL: &str = "s3://vault/my/chain";

    pub fn start() -> Self {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("vault")).unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        builder.set_auth(SimpleAuth::from_single(KEY, SECRET));
        let s3 = builder.build();
        let requests = Arc::<Mutex<Vec<_>>>::default();
        let log = requests.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            log.lock().unwrap().push(format!("{} {}", request.method(), request.uri()));
            Service::call(&s3, request)
        });

        let runtime = tokio::runtime::Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let server = listener.local_addr().unwrap();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let stream = TokioIo::new(stream);
                tokio::spawn(http1::Builder::new().serve_connection(stream, service.clone()));
            }
        });
        let relay = Arc::<Relay>::default();
        let endpoint = relay.clone().listen(server);
        Self { relay, requests, endpoint, _runtime: runtime, root }
    }

    /// Explicit, so that no request goes to instance metadata, to AWS or to the machine's proxy.
    pub fn settings(&self, attempts: u32) -> Vec<(&'static str, String)> {
        vec![
            ("AWS_ACCESS_KEY_ID", KEY.into()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
            ("AWS_REGION", "us-east-1".into()),
            ("AWS_ENDPOINT_URL", format!("http://{}", self.endpoint)),
            ("AWS_PROXY_URL", format!("http://{}", self.endpoint)),
            ("AWS_PROXY_EXCLUDES", "127.0.0.1".into()),
            ("AWS_MAX_ATTEMPTS", attempts.to_string()),
        ]
    }

    /// Where the server keeps the objects of `URL`.
    pub fn directory(&self) -> PathBuf {
        self.root.path().join("vault/my/chain")
    }
}

impl Relay {
    /// Cuts a connection once so many bytes have passed; with `stay_down`, all later ones too.
    pub fn cut_after(&self, bytes: usize, stay_down: bool) {
        self.stays_down.store(stay_down, SeqCst);
        *self.fuse.lock().unwrap() = Some(bytes);
    }

    pub fn mend(&self) {
        self.is_down.store(false, SeqCst);
    }

    fn listen(self: Arc<Self>, server: SocketAddr) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            for client in listener.incoming() {
                let (Ok(client), Ok(server)) = (client, TcpStream::connect(server)) else { return };
                let (client, server) = (Arc::new(client), Arc::new(server));
                for (from, to) in [(client.clone(), server.clone()), (server, client)] {
                    let relay = self.clone();
                    thread::spawn(move || {
                        let _ = relay.pass(&from, &to);
                        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                    });
                }
            }
        });
        address
    }

    fn pass(&self, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let len = from.read(&mut buffer)?;
            if len == 0 || self.is_down.load(SeqCst) || self.burns(len) {
                return Ok(());
            }
            to.write_all(&buffer[..len])?;
        }
    }

    fn burns(&self, len: usize) -> bool {
        let mut fuse = self.fuse.lock().unwrap();
        let Some(left) = *fuse else { return false };
        *fuse = left.checked_sub(len);
        if fuse.is_none() {
            self.cuts.fetch_add(1, SeqCst);
            self.is_down.store(self.stays_down.load(SeqCst), SeqCst);
        }
        fuse.is_none()
    }
}
