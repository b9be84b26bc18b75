//! Looks up struct members, constants and tracepoint arguments in the kernel's BTF.
//!
//! aya keeps these to itself, and btfparse needs 60 MiB to hold what is read here in place.

use foldhash::HashMap;

use crate::{Error, error::BTF_PATH};

const MAGIC: u16 = 0xeb9f;
/// Deeper than any kernel nests its typedefs or anonymous members; it ends loops in bad data.
const MAX_DEPTH: usize = 32;

mod kind {
    pub(super) const INT: u32 = 1;
    pub(super) const POINTER: u32 = 2;
    pub(super) const ARRAY: u32 = 3;
    pub(super) const STRUCT: u32 = 4;
    pub(super) const UNION: u32 = 5;
    pub(super) const ENUM: u32 = 6;
    pub(super) const FORWARD: u32 = 7;
    pub(super) const TYPEDEF: u32 = 8;
    pub(super) const VOLATILE: u32 = 9;
    pub(super) const CONST: u32 = 10;
    pub(super) const RESTRICT: u32 = 11;
    pub(super) const FUNCTION: u32 = 12;
    pub(super) const PROTOTYPE: u32 = 13;
    pub(super) const VARIABLE: u32 = 14;
    pub(super) const SECTION: u32 = 15;
    pub(super) const FLOAT: u32 = 16;
    pub(super) const DECLARATION_TAG: u32 = 17;
    pub(super) const TYPE_TAG: u32 = 18;
    pub(super) const ENUM64: u32 = 19;
}

type Word = [u8; 4];

pub(crate) fn read() -> Result<Vec<u8>, Error> {
    std::fs::read(BTF_PATH).map_err(|error| Error::NoBtf { cause: error.to_string() })
}

/// Nothing if it is not loaded, or is built in.
pub(crate) fn read_module(name: &str) -> Option<Vec<u8>> {
    std::fs::read(std::path::Path::new(BTF_PATH).with_file_name(name)).ok()
}

#[derive(Default)]
pub(crate) struct Btf<'a> {
    /// The kernel's, and then perhaps a module's, whose offsets go on from there.
    strings: Vec<&'a [u8]>,
    /// Type `n` is at `n - 1`.
    types: Vec<Type<'a>>,
    named: HashMap<(u32, &'a [u8]), Type<'a>>,
}

/// A type's name, kind and target, and then its members if it has any.
#[derive(Clone, Copy)]
struct Type<'a>(&'a [Word]);

impl<'a> Type<'a> {
    fn word(self, index: usize) -> u32 {
        u32::from_ne_bytes(self.0[index])
    }

    fn kind(self) -> u32 {
        self.word(1) >> 24 & 0x7f
    }

    fn target(self) -> u32 {
        self.word(2)
    }

    fn members<const WORDS: usize>(self) -> impl Iterator<Item = [u32; WORDS]> + use<'a, WORDS> {
        self.0[3..].as_chunks().0.iter().map(|member| member.map(u32::from_ne_bytes))
    }

    fn split_from(words: &mut &'a [Word]) -> Option<Self> {
        #[allow(clippy::wildcard_imports, reason = "it names every kind")]
        use kind::*;
        let head = Self(words.get(..3)?);
        let members = head.word(1) as usize & 0xff_ffff;
        let extra = match head.kind() {
            POINTER | FORWARD | TYPEDEF | VOLATILE | CONST | RESTRICT | FUNCTION | FLOAT
            | TYPE_TAG => 0,
            INT | VARIABLE | DECLARATION_TAG => 1,
            ARRAY => 3,
            ENUM | PROTOTYPE => 2 * members,
            STRUCT | UNION | SECTION | ENUM64 => 3 * members,
            _ => return None,
        };
        words.split_off(..3 + extra).map(Self)
    }
}

impl<'a> Btf<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut btf = Self::default();
        btf.extend(bytes).map(|()| btf)
    }

    /// Adds a module's types, which refer to the kernel's.
    pub(crate) fn extend(&mut self, bytes: &'a [u8]) -> Result<(), Error> {
        self.try_extend(bytes).ok_or_else(|| Error::NoBtf {
            cause: "it is damaged, or in a newer form than this iomold reads".to_owned(),
        })
    }

    fn try_extend(&mut self, bytes: &'a [u8]) -> Option<()> {
        let header =
            bytes.as_chunks().0.first_chunk::<6>()?.map(|word| u32::from_ne_bytes(word) as usize);
        let [_, header_len, types_at, types_len, strings_at, strings_len] = header;
        let body = bytes.starts_with(&MAGIC.to_ne_bytes()).then(|| bytes.get(header_len..))??;
        let strings = body.get(strings_at..)?.get(..strings_len)?;
        let mut words = body.get(types_at..)?.get(..types_len)?.as_chunks().0;

        self.strings.push(strings);
        while !words.is_empty() {
            let next = Type::split_from(&mut words)?;
            self.types.push(next);
            if matches!(next.kind(), kind::STRUCT | kind::TYPEDEF) {
                // Drivers may reuse a name, but the core kernel's types come first.
                self.named.entry((next.kind(), self.string(next.word(0)))).or_insert(next);
            }
        }
        Some(())
    }

    /// The byte offset of `struct.member`, or of `struct.member.member` and so on. With no
    /// member, it is the struct's size.
    pub(crate) fn offset_of(&self, path: &str) -> Option<u32> {
        let mut names = path.split('.');
        let mut outer = *self.named.get(&(kind::STRUCT, names.next()?.as_bytes()))?;
        if !path.contains('.') {
            return Some(outer.word(2));
        }
        let mut bits: u32 = 0;
        for name in names {
            let (member, offset) = self.member(outer, name, 0)?;
            (outer, bits) = (member, bits.checked_add(offset)?);
        }
        bits.is_multiple_of(8).then_some(bits / 8)
    }

    /// The value of an enum's constant.
    pub(crate) fn value_of(&self, name: &str) -> Option<u32> {
        let enums = self.types.iter().filter(|found| found.kind() == kind::ENUM);
        let mut constants = enums.flat_map(|found| found.members());
        constants.find_map(|[at, value]| self.string_is(at, name).then_some(value))
    }

    /// For each of a tracepoint's arguments, the struct that it points to, or "" if it is no such pointer.
    pub(crate) fn tracepoint_arguments(&self, name: &str) -> Option<Vec<&'a str>> {
        let typedef =
            self.named.get(&(kind::TYPEDEF, format!("btf_trace_{name}").as_bytes()))?.target();
        let prototype = self.resolve(self.resolve(typedef)?.target())?;
        let pointee = |[_, id]: [u32; 2]| {
            let pointer = self.resolve(id).filter(|found| found.kind() == kind::POINTER)?;
            str::from_utf8(self.string(self.resolve(pointer.target())?.word(0))).ok()
        };
        // The first argument is the tracer's own.
        Some(prototype.members().skip(1).map(|argument| pointee(argument).unwrap_or("")).collect())
    }

    /// A member's type and bit offset, looking inside anonymous structs and unions too.
    fn member(&self, outer: Type<'a>, name: &str, depth: usize) -> Option<(Type<'a>, u32)> {
        if !matches!(outer.kind(), kind::STRUCT | kind::UNION) || depth > MAX_DEPTH {
            return None;
        }
        let has_bit_fields = outer.word(1) >> 31 == 1;
        outer.members().find_map(|[name_at, id, offset]| {
            let offset = if has_bit_fields { offset & 0xff_ffff } else { offset };
            if name_at == 0 {
                let (found, inner) = self.member(self.resolve(id)?, name, depth + 1)?;
                Some((found, offset.checked_add(inner)?))
            } else {
                self.string_is(name_at, name).then_some((self.resolve(id)?, offset))
            }
        })
    }

    /// The type behind any typedefs and qualifiers.
    fn resolve(&self, id: u32) -> Option<Type<'a>> {
        use kind::{CONST, RESTRICT, TYPE_TAG, TYPEDEF, VOLATILE};
        let by_id = |id: u32| self.types.get((id as usize).checked_sub(1)?).copied();
        std::iter::successors(by_id(id), |alias| by_id(alias.target()))
            .take(MAX_DEPTH)
            .find(|found| !matches!(found.kind(), TYPEDEF | VOLATILE | CONST | RESTRICT | TYPE_TAG))
    }

    fn strings_from(&self, at: u32) -> &'a [u8] {
        let mut at = at as usize;
        let within = |strings: &&'a [u8]| {
            let found = strings.get(at..).filter(|rest| !rest.is_empty());
            at = at.saturating_sub(strings.len());
            found
        };
        self.strings.iter().find_map(within).unwrap_or_default()
    }

    fn string(&self, at: u32) -> &'a [u8] {
        self.strings_from(at).split(|byte| *byte == 0).next().unwrap_or_default()
    }

    fn string_is(&self, at: u32, name: &str) -> bool {
        let rest = self.strings_from(at).strip_prefix(name.as_bytes());
        rest.is_some_and(|rest| rest.first() == Some(&0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_running_kernel_has_its_well_known_layouts() {
        let Ok(bytes) = read() else {
            assert!(std::env::var_os("CI").is_none(), "the kernel has no BTF");
            return eprintln!("skipped: the kernel has no BTF");
        };
        let btf = Btf::parse(&bytes).unwrap();
        assert_eq!(btf.offset_of("list_head.prev"), Some(8));
        // Part of the kernel's interface to programs, and inside an anonymous union.
        assert_eq!(btf.offset_of("perf_event_attr.sample_freq"), Some(16));
        assert_eq!(btf.offset_of("__kernel_itimerspec.it_value.tv_nsec"), Some(24));
        assert_eq!(btf.offset_of("list_head"), Some(16));
        assert_eq!(btf.offset_of("list_head.absent"), None);
        assert_eq!(btf.value_of("BPF_MAP_TYPE_RINGBUF"), Some(27));
        assert_eq!(btf.tracepoint_arguments("block_split").unwrap(), ["bio", ""]);
        assert_eq!(btf.tracepoint_arguments("absent"), None);

        for length in [0, 23, 24, 1000, bytes.len() / 2] {
            assert!(Btf::parse(&bytes[..length]).is_err());
        }
    }
}
