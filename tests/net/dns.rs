//! A name server that gives the same addresses for every name.

use std::fs;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use sheaf_lab::{Host, Need, Node, wait_until};

pub const UNSHARE: Need = Need::Tool("unshare", "util-linux");

#[derive(Default)]
struct Zone {
    /// Without any, the server reports a failure.
    addresses: Vec<Ipv4Addr>,
    queries: usize,
}

/// Ends when dropped.
pub struct NameServer(Arc<Mutex<Zone>>);

impl NameServer {
    /// Listens in the node's namespace. From its next start, the node asks no one else.
    pub fn serve(node: &mut Node) -> Self {
        use_name_server(node, "127.0.0.1");
        Self::at(&node.host, "127.0.0.1")
    }

    pub fn at(host: &Host, address: &str) -> Self {
        let (zone, socket) = (Arc::<Mutex<Zone>>::default(), host.udp((address, 53)));
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let shared = Arc::downgrade(&zone);
        thread::spawn(move || {
            let mut query = [0; 512];
            while let Some(zone) = shared.upgrade() {
                if let Ok((length, from)) = socket.recv_from(&mut query) {
                    let mut zone = zone.lock().unwrap();
                    zone.queries += 1;
                    socket.send_to(&answer(&query[..length], &zone.addresses), from).unwrap();
                }
            }
        });
        Self(zone)
    }

    pub fn answer_with(&self, addresses: &[&str]) {
        self.0.lock().unwrap().addresses = addresses.iter().map(|a| a.parse().unwrap()).collect();
    }

    #[track_caller]
    pub fn wait_for_query(&self) {
        let queries = || self.0.lock().unwrap().queries;
        let before = queries();
        wait_until("the name is looked up", || queries() > before);
    }
}

/// From its next start, the node asks only the name server at `address`.
pub fn use_name_server(node: &mut Node, address: &str) {
    let (mut script, resolv_conf) =
        (String::new(), format!("nameserver {address}\noptions timeout:1\n"));
    for (name, text) in [("resolv.conf", &*resolv_conf), ("nsswitch.conf", "hosts: dns\n")] {
        fs::write(node.file(name), text).unwrap();
        script += &format!("mount --bind '{}' /etc/{name}\n", node.file(name).display());
    }
    script += "exec \"$@\"";
    node.wrapper = ["unshare", "--mount", "sh", "-ec", &script, "sh"].map(String::from).into();
}

/// RFC 1035, for a query that ends with its one question.
fn answer(query: &[u8], addresses: &[Ipv4Addr]) -> Vec<u8> {
    const SERVER_FAILURE: u8 = 2;
    const TYPE_A_CLASS_IN: [u8; 4] = [0, 1, 0, 1];
    const NAME_IN_QUESTION: [u8; 2] = [0xc0, 12];
    let records = if query.ends_with(&TYPE_A_CLASS_IN) { addresses } else { &[] };
    let mut answer = query.to_vec();
    answer[2] |= 0x80;
    answer[3] = if addresses.is_empty() { 0x80 | SERVER_FAILURE } else { 0x80 };
    answer[7] = records.len() as u8;
    for address in records {
        let (lifetime, length) = (1u32.to_be_bytes(), 4u16.to_be_bytes());
        let ip = address.octets();
        answer.extend([&NAME_IN_QUESTION[..], &TYPE_A_CLASS_IN, &lifetime, &length, &ip].concat());
    }
    answer
}
