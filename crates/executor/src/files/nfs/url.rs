//! `nfs://host[:port]/export[?mountport=N]`.

use std::str::FromStr;

use percent_encoding::percent_decode_str;

const FORM: &str = "an NFS target is nfs://HOST[:PORT]/EXPORT[?mountport=PORT]";

/// Where an export is. The server's port mapper is asked for the ports that are not given.
#[derive(Debug, PartialEq)]
pub struct Url {
    pub(super) host: String,
    pub(super) path: String,
    pub(super) nfs_port: Option<u16>,
    pub(super) mount_port: Option<u16>,
}

impl FromStr for Url {
    type Err = String;

    /// From after the `nfs://`.
    fn from_str(text: &str) -> Result<Self, String> {
        let port =
            |text: &str| text.parse().map(Some).map_err(|_| format!("{text:?} is no port; {FORM}"));
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let (server, path) = place.split_at(place.find('/').ok_or(FORM)?);
        // `host:/export` is how `mount` spells it.
        let (host, nfs_port) = match server.rsplit_once(':').filter(|(_, port)| !port.contains(']'))
        {
            Some((host, "")) => (host, None),
            Some((host, number)) => (host, port(number)?),
            None => (server, None),
        };
        let path = percent_decode_str(path).decode_utf8().map_err(|_| FORM)?.into_owned();
        let mut url = Self {
            host: host.trim_matches(['[', ']']).to_owned(),
            path,
            nfs_port,
            mount_port: None,
        };
        for setting in query.split('&').filter(|setting| !setting.is_empty()) {
            match setting.split_once('=') {
                Some(("mountport", number)) => url.mount_port = port(number)?,
                Some(("nfsport", number)) => url.nfs_port = port(number)?,
                Some(("version", "3")) => {}
                Some(("version", _)) => {
                    return Err(
                        "iomold speaks NFS 3; for another, mount it and give the folder".to_owned()
                    );
                }
                _ => return Err(format!("{setting:?} is unknown; {FORM}")),
            }
        }
        if url.host.is_empty() { Err(FORM.to_owned()) } else { Ok(url) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_are_read() {
        let read = |text: &str| {
            text.parse().map(|url: Url| (url.host, url.path, url.nfs_port, url.mount_port))
        };
        assert_eq!(read("filer:/a%20b"), Ok(("filer".into(), "/a b".into(), None, None)));
        assert_eq!(read("[::1]/a"), Ok(("::1".into(), "/a".into(), None, None)));
        assert_eq!(read("[::1]:9/?mountport=8"), Ok(("::1".into(), "/".into(), Some(9), Some(8))));
        assert!(
            ["filer", "/a", "filer:x/a", "filer/a?version=4", "filer/a?b"]
                .iter()
                .all(|text| read(text).is_err())
        );
    }
}
