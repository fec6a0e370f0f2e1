//! Compares two values through `Serialize` alone, since an entity need not be `PartialEq`.
//!
//! The digest sees what a codec may blur: `Some(None)` and `None`, NaN and `None`, the width of
//! a number, each bit of a float. It ignores the order within maps and sequences, because a
//! hash map or set comes back in another order.

use std::fmt;
use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;
use serde::{Serialize, ser};

pub(super) fn alike<T: Serialize>(one: &T, other: &T) -> bool {
    matches!((digest(one), digest(other)), (Ok(one), Ok(other)) if one == other)
}

type Digest = Result<u64, fmt::Error>;

fn digest<T: Serialize + ?Sized>(value: &T) -> Digest {
    value.serialize(Digester)
}

fn mix(parts: impl Hash) -> u64 {
    FixedState::default().hash_one(parts)
}

struct Digester;

macro_rules! plain {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, value: $type) -> Digest {
            Ok(mix((stringify!($type), value)))
        }
    )*};
}

impl ser::Serializer for Digester {
    type Ok = u64;
    type Error = fmt::Error;
    type SerializeSeq = Compound;
    type SerializeTuple = Compound;
    type SerializeTupleStruct = Compound;
    type SerializeTupleVariant = Compound;
    type SerializeMap = Compound;
    type SerializeStruct = Compound;
    type SerializeStructVariant = Compound;

    plain!(
        serialize_bool: bool, serialize_char: char, serialize_str: &str, serialize_bytes: &[u8],
        serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64,
        serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64,
        serialize_i128: i128, serialize_u128: u128
    );

    fn serialize_f32(self, value: f32) -> Digest {
        Ok(mix(("f32", value.to_bits())))
    }

    fn serialize_f64(self, value: f64) -> Digest {
        Ok(mix(("f64", value.to_bits())))
    }

    fn serialize_none(self) -> Digest {
        Ok(mix("none"))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Digest {
        self.serialize_newtype_struct("Some", value)
    }

    fn serialize_unit(self) -> Digest {
        Ok(mix("unit"))
    }

    fn serialize_unit_struct(self, name: &'static str) -> Digest {
        Ok(mix(("unit", name)))
    }

    fn serialize_unit_variant(self, name: &'static str, index: u32, _: &'static str) -> Digest {
        Ok(mix((name, index)))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Digest {
        Ok(mix((name, digest(value)?)))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        index: u32,
        _: &'static str,
        value: &T,
    ) -> Digest {
        Ok(mix((name, index, digest(value)?)))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound, fmt::Error> {
        Compound::start("sequence")
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound, fmt::Error> {
        Compound::start("tuple")
    }

    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Result<Compound, fmt::Error> {
        Compound::start(name)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        index: u32,
        _: &'static str,
        _: usize,
    ) -> Result<Compound, fmt::Error> {
        Compound::start((name, index))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound, fmt::Error> {
        Compound::start("map")
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Compound, fmt::Error> {
        Compound::start(name)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Compound, fmt::Error> {
        self.serialize_tuple_variant(name, index, variant, len)
    }
}

/// A sum over labelled members, which is the same in any order.
struct Compound {
    sum: u64,
    /// The label of the next member: its position in a tuple, or its key in a map.
    label: u64,
}

impl Compound {
    fn start(name: impl Hash) -> Result<Self, fmt::Error> {
        let sum = mix(name);
        Ok(Self { sum, label: 0 })
    }

    fn add<T: Serialize + ?Sized>(&mut self, label: impl Hash, value: &T) -> fmt::Result {
        self.sum = self.sum.wrapping_add(mix((label, digest(value)?)));
        Ok(())
    }

    fn add_next<T: Serialize + ?Sized>(&mut self, value: &T) -> fmt::Result {
        self.label += 1;
        self.add(self.label, value)
    }
}

macro_rules! compound {
    ($trait:ident: $(fn $method:ident($this:ident, $($name:ident,)? &$value:ident) $body:block)+) => {
        impl ser::$trait for Compound {
            type Ok = u64;
            type Error = fmt::Error;

            $(fn $method<T: Serialize + ?Sized>(
                &mut $this,
                $($name: &'static str,)?
                $value: &T,
            ) -> fmt::Result $body)+

            fn end(self) -> Digest {
                Ok(self.sum)
            }
        }
    };
}

compound!(SerializeSeq: fn serialize_element(self, &value) { self.add(0, value) });
compound!(SerializeTuple: fn serialize_element(self, &value) { self.add_next(value) });
compound!(SerializeTupleStruct: fn serialize_field(self, &value) { self.add_next(value) });
compound!(SerializeTupleVariant: fn serialize_field(self, &value) { self.add_next(value) });
compound!(SerializeStruct: fn serialize_field(self, name, &value) { self.add(name, value) });
compound!(SerializeStructVariant: fn serialize_field(self, name, &value) { self.add(name, value) });
compound!(SerializeMap:
    fn serialize_key(self, &key) { digest(key).map(|key| self.label = key) }
    fn serialize_value(self, &value) { self.add(self.label, value) }
);
