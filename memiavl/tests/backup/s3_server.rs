//! An S3 server on loopback that can fail requests, behind a relay that can cut and refuse
//! connections.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use hyper::{
    Request, Response,
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::rt::TokioIo;
use s3s::{auth::SimpleAuth, service::S3ServiceBuilder};
use tokio::{net::TcpSocket, task::JoinHandle};

const KEY: &str = "test-key";
const SECRET: &str = "test-secret";

/// What the server does with a request.
pub enum Reply {
    Serve,
    Status(u16, &'static str),
    /// Serves it, and closes the connection in place of the answer.
    LoseAnswer,
    /// Serves it once the flag is set.
    HoldUntil(Arc<AtomicBool>),
}

type Script = Box<dyn FnMut(&str) -> Reply + Send>;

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
    script: Arc<Mutex<Script>>,
    /// Bound and not listening, it keeps the port ours while connections are refused.
    port: TcpSocket,
    behind_relay: SocketAddr,
    acceptor: Mutex<Option<JoinHandle<()>>>,
    runtime: tokio::runtime::Runtime,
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
        let script = Arc::new(Mutex::<Script>::new(Box::new(|_| Reply::Serve)));
        let (log, replies) = (requests.clone(), script.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let line = format!("{} {}", request.method(), request.uri());
            let (reply, s3) = (replies.lock().unwrap()(&line), s3.clone());
            log.lock().unwrap().push(line);
            async move {
                if let Reply::Status(status, body) = reply {
                    let answer = Response::builder().status(status);
                    return Ok(answer.body(s3s::Body::from(body.to_owned())).unwrap());
                }
                while matches!(&reply, Reply::HoldUntil(flag) if !flag.load(SeqCst)) {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
                let answer = Service::call(&s3, request).await.ok();
                if matches!(reply, Reply::LoseAnswer) {
                    // The server may do the work only as it sends the body.
                    answer.unwrap().body_mut().store_all_limited(1 << 20).await.unwrap();
                    return Err(io::Error::other("lost"));
                }
                answer.ok_or_else(|| io::Error::other("failed"))
            }
        });

        let runtime = tokio::runtime::Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let behind_relay = listener.local_addr().unwrap();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let stream = TokioIo::new(stream);
                tokio::spawn(http1::Builder::new().serve_connection(stream, service.clone()));
            }
        });
        let (relay, acceptor) = Default::default();
        let port = bind("127.0.0.1:0".parse().unwrap());
        let server = Self { relay, requests, script, port, behind_relay, acceptor, runtime, root };
        server.accept_connections();
        server
    }

    /// From now on, `script` gets the method and target of each request.
    pub fn reply(&self, script: impl FnMut(&str) -> Reply + Send + 'static) {
        *self.script.lock().unwrap() = Box::new(script);
    }

    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }

    /// Also cuts those that are open.
    pub fn refuse_connections(&self) {
        let acceptor = self.acceptor.lock().unwrap().take().unwrap();
        acceptor.abort();
        self.runtime.block_on(acceptor).unwrap_err();
        self.relay.is_down.store(true, SeqCst);
    }

    pub fn accept_connections(&self) {
        self.relay.mend();
        let _inside = self.runtime.enter();
        let listener = bind(self.port.local_addr().unwrap()).listen(128).unwrap();
        let (relay, server) = (self.relay.clone(), self.behind_relay);
        *self.acceptor.lock().unwrap() = Some(tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let client = client.into_std().unwrap();
                client.set_nonblocking(false).unwrap();
                relay.join(client, TcpStream::connect(server).unwrap());
            }
        }));
    }

    /// With the default number of attempts.
    pub fn patient_settings(&self) -> Vec<(&'static str, String)> {
        self.settings(1).into_iter().filter(|(name, _)| *name != "AWS_MAX_ATTEMPTS").collect()
    }

    /// Explicit, so that no request goes to instance metadata, to AWS or to the machine's proxy.
    pub fn settings(&self, attempts: u32) -> Vec<(&'static str, String)> {
        let endpoint = self.port.local_addr().unwrap();
        vec![
            ("AWS_ACCESS_KEY_ID", KEY.into()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
            ("AWS_REGION", "us-east-1".into()),
            ("AWS_ENDPOINT_URL", format!("http://{endpoint}")),
            ("AWS_PROXY_URL", format!("http://{endpoint}")),
            ("AWS_PROXY_EXCLUDES", "127.0.0.1,localhost".into()),
            ("AWS_MAX_ATTEMPTS", attempts.to_string()),
        ]
    }

    /// Where the server keeps the objects of `URL`.
    pub fn directory(&self) -> PathBuf {
        self.root.path().join("vault/my/chain")
    }
}

fn bind(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseport(true).unwrap();
    socket.bind(address).unwrap();
    socket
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

    fn join(self: &Arc<Self>, client: TcpStream, server: TcpStream) {
        let (client, server) = (Arc::new(client), Arc::new(server));
        for (from, to) in [(client.clone(), server.clone()), (server, client)] {
            let relay = self.clone();
            thread::spawn(move || {
                let _ = relay.pass(&from, &to);
                let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
            });
        }
    }

    fn pass(&self, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let len = from.read(&mut buffer)?;
            if len == 0 || self.is_down.load(SeqCst) {
                return Ok(());
            }
            if let Some(left) = self.burns(len) {
                return to.write_all(&buffer[..left]);
            }
            to.write_all(&buffer[..len])?;
        }
    }

    /// How many of these bytes still pass, if the connection is cut within them.
    fn burns(&self, len: usize) -> Option<usize> {
        let mut fuse = self.fuse.lock().unwrap();
        let left = (*fuse)?;
        *fuse = left.checked_sub(len);
        if fuse.is_none() {
            self.cuts.fetch_add(1, SeqCst);
            self.is_down.store(self.stays_down.load(SeqCst), SeqCst);
        }
        fuse.is_none().then_some(left)
    }
}
