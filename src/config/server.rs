//! The `servers` section.

use super::node::{Node, Value, duplicate};
use super::{Placed, Problem, Server, address};

const MAX_SERVERS: usize = 1024;
const EXAMPLE: &str = "write `servers: { \"10.0.3.2:1700\": \"ns.internal:1700\" }`";

pub fn read_all(node: Option<&Node>) -> Result<Vec<Server>, Problem> {
    let Some(node) = node else { return Ok(Vec::new()) };
    let Value::Map(entries) = &node.value else {
        return Err(node.place.problem("`servers` maps addresses to names", EXAMPLE));
    };
    if let Some((place, _)) = entries.get(MAX_SERVERS) {
        let remedy = "a server with a fixed address needs no entry";
        return Err(place.problem(format!("there are over {MAX_SERVERS} servers"), remedy));
    }
    let mut servers: Vec<Server> = Vec::new();
    for (place, target) in entries {
        let value = address::remote(target.key.trim()).map_err(|_| {
            place.problem("a key of `servers` is the address and port to which peers send", EXAMPLE)
        })?;
        if let Some(first) = servers.iter().find(|server| server.address.value == value) {
            return Err(duplicate(value, place, &first.address.place, "keep one entry for it"));
        }
        let address = Placed { value, place: place.clone() };
        servers.push(Server { address, target: target.parse(address::server)? });
    }
    Ok(servers)
}
