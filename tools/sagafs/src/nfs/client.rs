//! Who may use an export. A client is checked before it is written, since in exports(5) a stray
//! space or parenthesis opens an export to the world.

use anyhow::{Context, Result};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};

const HOST_NAME_MAX: usize = 253;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Client {
    Address(IpAddr),
    Network(IpAddr, u32),
    Host(String),
    /// Host names with `*` or `?`, or a netgroup.
    Many(String),
}

impl Client {
    /// Reads clients with commas or spaces between them.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        let words = text.split(|c: char| c == ',' || c.is_whitespace());
        let clients: Result<Vec<_>, _> =
            words.filter(|word| !word.is_empty()).map(Self::parse).collect();
        match clients? {
            clients if clients.is_empty() => Err("name a client, or '*' for all".into()),
            clients => Ok(clients),
        }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let address = |text: &str| {
            let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
            bare.unwrap_or(text).parse::<IpAddr>().ok()
        };
        if let Some((base, mask)) = text.split_once('/') {
            let network = address(base).and_then(|base| Some((base, prefix_length(base, mask)?)));
            let (base, length) = network.ok_or("write a network as 192.0.2.0/24 or fd00::/64")?;
            return Ok(Self::Network(base, length));
        }
        if let Some(address) = address(text) {
            return Ok(Self::Address(address));
        }
        let name = text.strip_prefix('@').unwrap_or(text);
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-*?".contains(c);
        if text.contains(['(', ')']) {
            Err("a client has no options in parentheses; use --read-only or -o".into())
        } else if name.is_empty()
            || name.len() > HOST_NAME_MAX
            || name.starts_with(['-', '.'])
            || !name.chars().all(is_allowed)
        {
            Err("a client is a host, an address, a network, a pattern or a @netgroup".into())
        } else if !name.contains(|c: char| c.is_ascii_alphabetic()) && text != "*" {
            // The server matches a pattern against names only, and reads 10.1 as 10.0.0.1.
            Err("write a whole address, as 192.0.2.7, or a network, as 192.0.2.0/24".into())
        } else if text.starts_with('@') {
            Ok(Self::Many(text.into()))
        } else if text.contains(['*', '?']) {
            Ok(Self::Many(text.to_ascii_lowercase()))
        } else {
            Ok(Self::Host(text.to_ascii_lowercase()))
        }
    }

    /// Fails for a host that has no address, which exportfs would pass over with a warning.
    pub fn check_known(&self) -> Result<()> {
        if let Self::Host(name) = self {
            let unknown = || format!("cannot find the host {name}; check it, or give its address");
            (name.as_str(), 0).to_socket_addrs().ok().with_context(unknown)?;
        }
        Ok(())
    }

    /// The address at which it reaches this machine, if it is this machine.
    pub fn loopback(&self) -> Option<IpAddr> {
        let address = match self {
            Self::Address(address) | Self::Network(address, _) => *address,
            Self::Host(name) if name == "localhost" => Ipv4Addr::LOCALHOST.into(),
            _ => return None,
        };
        let usual = if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { address };
        address.is_loopback().then_some(usual)
    }

    /// As exportfs takes it before a colon.
    pub fn argument(&self) -> String {
        match self {
            Self::Address(IpAddr::V6(address)) => format!("[{address}]"),
            Self::Network(IpAddr::V6(base), length) => format!("[{base}]/{length}"),
            _ => self.to_string(),
        }
    }
}

/// Reads `24`, or `255.255.255.0`.
fn prefix_length(base: IpAddr, mask: &str) -> Option<u32> {
    match mask.parse::<Ipv4Addr>().map(u32::from) {
        Ok(bits) => (base.is_ipv4() && bits.leading_ones() == bits.count_ones())
            .then_some(bits.leading_ones()),
        Err(_) => mask.parse().ok().filter(|&bits| bits <= if base.is_ipv4() { 32 } else { 128 }),
    }
}

impl fmt::Display for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => write!(out, "{address}"),
            Self::Network(base, length) => write!(out, "{base}/{length}"),
            Self::Host(name) | Self::Many(name) => out.write_str(name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_each_kind_of_client() {
        let text =
            " Web1,192.0.2.7  10.0.0.0/255.0.0.0, [FD00::1] fd00::/64\r\n*.Lab.example @Staff *";
        let clients = Client::parse_list(text).unwrap();
        let shown: Vec<_> = clients.iter().map(Client::to_string).collect();
        let wanted = "web1 192.0.2.7 10.0.0.0/8 fd00::1 fd00::/64 *.lab.example @Staff *";
        assert_eq!(shown.join(" "), wanted);
        assert_eq!([3, 4].map(|at| clients[at].argument()), ["[fd00::1]", "[fd00::]/64"]);
    }

    #[test]
    fn refuses_what_exports_would_read_as_more_than_a_client() {
        let bad =
            ["", " , ", "a(rw)", "a (rw)", "-rw", "a\n/ *", "a#b", "a\\040b", "\"a\"", "a:/b"];
        let slips =
            ["@", "10.1", "192.0.2.*", "192.0.2.256", "10.0.0.0/33", "10.0.0.0/255.0.255.0"];
        for text in bad.into_iter().chain(slips) {
            assert!(Client::parse_list(text).is_err(), "{text:?}");
        }
    }
}
