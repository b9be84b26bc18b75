//! The headers of RPC (RFC 5531), and the wrapping of `RPCSEC_GSS` (RFC 2203).

use crate::xdr::{Field, Xdr};

pub(crate) const CALL: u32 = 0;
pub(crate) const REPLY: u32 = 1;
pub(crate) const VERSION: u32 = 2;

const GSS: u32 = 6;
pub(crate) const AUTHENTICATION: &[Field] = &[Field::Bytes(4), Field::Opaque];
/// Before the arguments or results: their length, and a sequence number.
const SIGNED_PREFIX: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Header {
    pub(crate) program: u32,
    pub(crate) version: u32,
    pub(crate) procedure: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Wrapping {
    #[default]
    None,
    Signed,
    Encrypted,
}

/// What follows the id and the type of a call.
pub(crate) fn header(xdr: &mut Xdr<'_>) -> Option<Header> {
    xdr.word().filter(|version| *version == VERSION)?;
    Some(Header { program: xdr.word()?, version: xdr.word()?, procedure: xdr.word()? })
}

/// Goes on to the arguments.
pub(crate) fn credentials(xdr: &mut Xdr<'_>) -> Option<Wrapping> {
    let (flavour, mut body) = (xdr.word()?, xdr.clone());
    xdr.pass(&[Field::Opaque]).and_then(|()| xdr.pass(AUTHENTICATION))?;
    if flavour != GSS {
        return Some(Wrapping::None);
    }
    let [_length, _version, control, _sequence, service] = std::array::from_fn(|_| body.word());
    Some(match (control?, service?) {
        (0, 2) => xdr.skip(SIGNED_PREFIX).map(|()| Wrapping::Signed)?,
        (0, 3) => Wrapping::Encrypted,
        _ => Wrapping::None,
    })
}

/// Goes on from the type of a reply to the results. Returns whether the server ran the call.
pub(crate) fn acceptance(xdr: &mut Xdr<'_>, wrapping: Wrapping) -> Option<bool> {
    let has_run = xdr.word()? == 0 && xdr.pass(AUTHENTICATION).and_then(|()| xdr.word())? == 0;
    xdr.skip(if has_run && wrapping == Wrapping::Signed { SIGNED_PREFIX } else { 0 })?;
    Some(has_run)
}

/// Whether this could well be how an accepted reply starts, when there is no call to go by.
pub(crate) fn looks_like_reply(bytes: &[u8]) -> bool {
    let mut xdr = Xdr::over(bytes);
    let [_, kind, denied, flavour, length] = std::array::from_fn(|_| xdr.word());
    (kind, denied) == (Some(REPLY), Some(0))
        && matches!((flavour, length), (Some(0), Some(0)) | (Some(GSS), Some(1..=400)))
}
