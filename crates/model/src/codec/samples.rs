//! Between the samples of pages and files and their messages.

use foldhash::HashSet;
use iomold_locality::PAGE;
use iomold_proto::v1 as proto;

use super::{Checked, ensure};
use crate::sample::{ALL_KEYS, KeySample, PageSample, SampledPage, page_key};

/// More than any iomold keeps.
const MAX_ITEMS: usize = 1 << 16;

pub(super) fn encode_pages(sample: &PageSample) -> proto::PageSample {
    let mut message = proto::PageSample { bound: sample.bound, ..Default::default() };
    let mut previous = 0;
    for (place, page) in (0..).zip(&sample.pages) {
        message.steps.push(page.number.wrapping_sub(previous).cast_signed());
        message.last_touches.push(page.last_touch.wrapping_sub(place).cast_signed());
        message.written_first.push(page.is_written_first);
        previous = page.number;
    }
    message
}

pub(super) fn decode_pages(message: &proto::PageSample) -> Checked<PageSample> {
    let proto::PageSample { bound, ref steps, ref last_touches, ref written_first } = *message;
    check_size(bound, steps.len())?;
    ensure(
        last_touches.len() == steps.len() && written_first.len() == steps.len(),
        "a sample's columns differ in length",
    )?;
    let (mut pages, mut seen, mut number) = (Vec::new(), HashSet::default(), 0u64);
    for (place, step) in steps.iter().enumerate() {
        number = number.wrapping_add_signed(*step);
        let last_touch = (place as u32).wrapping_add_signed(last_touches[place]);
        let is_possible = number <= u64::MAX / PAGE
            && page_key(number) < bound
            && (last_touch as usize) < steps.len()
            && seen.insert(number);
        ensure(is_possible, "a sample holds a page that it cannot")?;
        pages.push(SampledPage { number, last_touch, is_written_first: written_first[place] });
    }
    Ok(PageSample { bound, pages })
}

pub(super) fn encode_keys(sample: &KeySample) -> proto::KeySample {
    let (mut steps, mut previous) = (Vec::new(), 0);
    for &key in &sample.keys {
        steps.push(key - previous);
        previous = key;
    }
    proto::KeySample { bound: sample.bound, steps }
}

pub(super) fn decode_keys(message: &proto::KeySample) -> Checked<KeySample> {
    check_size(message.bound, message.steps.len())?;
    let (mut keys, mut key) = (Vec::new(), 0u64);
    for &step in &message.steps {
        key = key.saturating_add(step);
        let is_possible = key < message.bound && (step > 0 || keys.is_empty());
        ensure(is_possible, "a sample holds a key that it cannot")?;
        keys.push(key);
    }
    Ok(KeySample { bound: message.bound, keys })
}

fn check_size(bound: u64, items: usize) -> Checked<()> {
    ensure((1..=ALL_KEYS).contains(&bound), "a sample's bound is impossible")?;
    ensure(items <= MAX_ITEMS, "a sample is too large")
}
