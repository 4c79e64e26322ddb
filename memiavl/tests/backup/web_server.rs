//! A web server on loopback that only serves the files of a directory, unless it is told to misbehave.

use std::{
    fs,
    io::{self, BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    path::Path,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use memiavl::BackupStore;

pub enum Answer {
    File,
    Status(u16),
    Bytes(Vec<u8>),
    /// These bytes again and again, with this pause between.
    Endless(&'static [u8], Duration),
}

type Script = Box<dyn FnMut(&str) -> Answer + Send>;

pub struct WebServer {
    address: SocketAddr,
    script: Arc<Mutex<Script>>,
    /// The name of each object that was asked for, and the bytes of its file that were sent.
    requests: Arc<Mutex<Vec<(String, usize)>>>,
}

impl WebServer {
    pub fn serving(dir: &Path) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let script = Arc::new(Mutex::<Script>::new(Box::new(|_| Answer::File)));
        let server =
            Self { address: listener.local_addr().unwrap(), script, requests: Arc::default() };
        let (dir, script, requests) =
            (dir.to_owned(), server.script.clone(), server.requests.clone());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (dir, script, requests) = (dir.clone(), script.clone(), requests.clone());
                thread::spawn(move || {
                    let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                    let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
                    let target = head.first()?.strip_prefix("GET /my%20chain/")?;
                    let name = target.split(' ').next()?;
                    let answer = match script.lock().unwrap()(name) {
                        Answer::File => {
                            fs::read(dir.join(name)).map_or(Answer::Status(404), Answer::Bytes)
                        }
                        other => other,
                    };
                    let len = if let Answer::Bytes(bytes) = &answer { bytes.len() } else { 0 };
                    requests.lock().unwrap().push((name.to_owned(), len));
                    send(&stream, answer).ok()
                });
            }
        });
        server
    }

    pub fn url(&self) -> String {
        format!("http://{}/my%20chain", self.address)
    }

    /// Explicit, so that no request goes to the machine's proxy.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        let proxy = format!("http://{}", self.address);
        vec![("AWS_PROXY_URL", proxy), ("AWS_PROXY_EXCLUDES", "127.0.0.1".into())]
    }

    pub fn store(&self) -> BackupStore {
        BackupStore::with_settings(&self.url(), self.settings()).unwrap()
    }

    /// From now on, `script` gets the name of each object that is asked for.
    pub fn answer(&self, script: impl FnMut(&str) -> Answer + Send + 'static) {
        *self.script.lock().unwrap() = Box::new(script);
    }

    pub fn take_requests(&self) -> Vec<(String, usize)> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

fn send(mut stream: &TcpStream, answer: Answer) -> io::Result<()> {
    let head = |status, len: u64| {
        format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {len}\r\n\r\n")
    };
    match answer {
        Answer::File => Ok(()),
        Answer::Status(status) => stream.write_all(head(status, 0).as_bytes()),
        Answer::Bytes(bytes) => {
            stream.write_all(&[head(200, bytes.len() as u64).as_bytes(), &bytes].concat())
        }
        Answer::Endless(bytes, pause) => {
            stream.write_all(head(200, 1 << 50).as_bytes())?;
            loop {
                stream.write_all(bytes)?;
                thread::sleep(pause);
            }
        }
    }
}
