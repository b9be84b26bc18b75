//! What an event from outside must keep to, whether it comes in a file or over the network.

use iomold_events::{BlockRequest, FileDetails, FileEvent, MAX_HASHES, Tally};

use super::quoted;

const MAX_NAME_BYTES: usize = 256;
const MAX_PATH_BYTES: usize = 65_536;
/// Times and offsets fit a signed 64-bit number, as other programs need them to.
pub(crate) const MAX_VALUE: u64 = i64::MAX as u64;

#[inline]
pub(crate) fn check_request(request: &BlockRequest, hashes: &[u64]) -> Result<(), String> {
    let waited_ns = request.wait.map(|wait| wait.think_ns.max(wait.earlier_ns.get()));
    if [Some(request.issued_ns), request.latency_ns, request.queue_ns, waited_ns].into_iter().max()
        > Some(Some(MAX_VALUE))
    {
        return Err("a time is beyond 292 years; is its unit right?".to_owned());
    }
    if request.offset > MAX_VALUE - u64::from(request.size) {
        return Err("the request ends beyond 8 EiB".to_owned());
    }
    check_hashes(hashes)
}

pub(crate) fn check_file_event(event: &FileEvent, details: FileDetails<'_>) -> Result<(), String> {
    let waited_ns = event.wait.map(|wait| wait.think_ns.max(wait.earlier_ns.get()));
    if [Some(event.issued_ns), event.latency_ns, waited_ns].into_iter().max()
        > Some(Some(MAX_VALUE))
    {
        return Err("a time is beyond 292 years; is its unit right?".to_owned());
    }
    if details.path.len().max(details.other_path.len()) > MAX_PATH_BYTES {
        return Err(format!("a path is over {MAX_PATH_BYTES} bytes"));
    }
    check_hashes(details.hashes)
}

pub(crate) fn check_tally(tally: &Tally) -> Result<(), String> {
    let requests = u32::try_from(tally.requests).map_or(0, u64::from);
    if requests == 0 || tally.time_ns > MAX_VALUE || tally.bytes > MAX_VALUE {
        return Err("a tally's requests, bytes or time are out of range".to_owned());
    }
    Ok(())
}

#[inline]
fn check_hashes(hashes: &[u64]) -> Result<(), String> {
    if hashes.len() > MAX_HASHES {
        return Err(format!("the request has more than {MAX_HASHES} hashes"));
    }
    Ok(())
}

pub(crate) fn check_name(name: &str) -> Result<(), String> {
    if name.len() > MAX_NAME_BYTES {
        return Err(format!(
            "the stream name {} is over {MAX_NAME_BYTES} bytes",
            quoted(name.as_bytes())
        ));
    }
    Ok(())
}

pub(crate) fn two_layers(name: &str) -> String {
    format!("the stream {name:?} is at two layers")
}
