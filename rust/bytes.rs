//! Sets of the numbers from 0 to 255: the bins on one side of a split.

pub type ByteSet = [u64; 4];

pub fn byte_set(members: impl Iterator<Item = usize>) -> ByteSet {
    let mut set = ByteSet::default();
    members.for_each(|member| set[member / 64] |= 1 << (member % 64));
    set
}

#[inline(always)]
pub fn holds(set: &ByteSet, byte: u8) -> bool {
    set[usize::from(byte / 64)] >> (byte % 64) & 1 == 1
}
