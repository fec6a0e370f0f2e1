//! For each index, a struct that borrows one key, and the fragments that the other items use for it.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote_spanned};
use syn::spanned::Spanned;
use syn::{Ident, Lifetime};

use crate::model::{Entity, Index, Kind, Origin, Part};
use crate::types::Slice;

pub(super) struct IndexCode<'a> {
    entity: &'a Entity,
    pub(super) index: &'a Index,
    pub(super) position: usize,
    pub(super) query: Ident,
    /// One name for each part, for patterns and closures.
    pub(super) locals: Vec<Ident>,
}

impl<'a> IndexCode<'a> {
    pub(super) fn new(entity: &'a Entity, index: &'a Index, position: usize) -> Self {
        let local = |part| format_ident!("__part{part}");
        Self {
            entity,
            index,
            position,
            query: format_ident!("__Query{position}"),
            locals: (0..index.parts.len()).map(local).collect(),
        }
    }

    pub(super) fn method(&self, prefix: &str, suffix: &str) -> Ident {
        format_ident!("{prefix}by_{}{suffix}", self.index.label(), span = self.index.name.span())
    }

    /// One item alone, or several as a tuple: a type, a pattern or a value.
    pub(super) fn tuple(items: impl IntoIterator<Item = impl ToTokens>) -> TokenStream {
        let items: Vec<_> = items.into_iter().collect();
        if let [only] = items.as_slice() { only.to_token_stream() } else { code!((#(#items),*)) }
    }

    pub(super) fn key_type(&self) -> TokenStream {
        Self::tuple(self.index.parts.iter().map(|part| &part.ty))
    }

    /// Binds [`Self::locals`] to the parts of a key.
    pub(super) fn pattern(&self) -> TokenStream {
        Self::tuple(&self.locals)
    }

    /// Whether it has `_ref` methods, which take a `&str` or a `&[u8]` where the others take the key's type.
    pub(super) fn has_borrowed_form(&self) -> bool {
        let taken = format!("{}_ref", self.index.label());
        self.index.parts.iter().any(|part| part.slice().is_some() && !part.is_string())
            && self.entity.indexes.iter().all(|other| other.label() != taken)
    }

    /// One key's parameters under these names.
    pub(super) fn parameters(
        &self,
        names: &[impl ToTokens],
        form: Form,
        lifetime: &TokenStream,
    ) -> TokenStream {
        let ty = |part: &Part| form.slice(part).unwrap_or_else(|| part.ty.to_token_stream());
        let types = self.index.parts.iter().map(ty);
        code!(#(#names: &#lifetime #types),*)
    }

    pub(super) fn names(&self) -> Vec<&Ident> {
        self.index.parts.iter().map(|part| &part.name).collect()
    }

    /// The element of a batch's slice.
    pub(super) fn batch_element(&self, form: Form) -> TokenStream {
        let element = |part: &Part| match form.slice(part) {
            Some(slice) => code!(impl ::core::convert::AsRef<#slice>),
            None => part.ty.to_token_stream(),
        };
        Self::tuple(self.index.parts.iter().map(element))
    }

    /// The query for these parts of a key, which it normalizes.
    pub(super) fn query_of(&self, parts: &[impl ToTokens]) -> TokenStream {
        let fields = self.index.parts.iter().zip(parts).map(|(part, value)| {
            self.normalizer(part).map_or_else(|| code!(#value), |function| code!(#function(#value)))
        });
        let query = &self.query;
        code!(#query(#(#fields),*))
    }

    /// The query for [`Self::locals`] that are normalized already.
    pub(super) fn query_of_stored(&self) -> TokenStream {
        let query = &self.query;
        let fields = self.each_part(|part, local| {
            if self.normalizer(part).is_some() {
                code!(::std::borrow::Cow::Borrowed(#local))
            } else {
                code!(#local)
            }
        });
        code!(#query(#(#fields),*))
    }

    /// Copies of [`Self::locals`].
    pub(super) fn copies(&self) -> Vec<TokenStream> {
        self.each_part(|part, local| self.key_part(part, "copy", code!(#local)))
    }

    /// A function that copies a key. It is a closure only where it must be, since those are slow to check.
    pub(super) fn copy_function(&self) -> TokenStream {
        if let [part] = self.index.parts.as_slice() {
            return self.key_part_function(part, "copy");
        }
        let (pattern, copies) = (self.pattern(), self.copies());
        code!(|#pattern| (#(#copies),*))
    }

    pub(super) fn each_part(
        &self,
        code: impl Fn(&Part, &Ident) -> TokenStream,
    ) -> Vec<TokenStream> {
        self.index.parts.iter().zip(&self.locals).map(|(part, local)| code(part, local)).collect()
    }

    /// A call of `KeyPart`.
    pub(super) fn key_part(
        &self,
        part: &Part,
        method: &str,
        arguments: TokenStream,
    ) -> TokenStream {
        let function = self.key_part_function(part, method);
        code!(#function(#arguments))
    }

    /// All of them point at the user's type, so the compiler reports a missing bound once.
    fn key_part_function(&self, part: &Part, method: &str) -> TokenStream {
        let (ty, runtime, method) = (&part.ty, &self.entity.runtime, format_ident!("{method}"));
        quote_spanned!(ty.span()=> <#ty as #runtime::__private::KeyPart>::#method)
    }

    fn normalizer(&self, part: &Part) -> Option<Ident> {
        (self.index.normalize.is_some() && part.is_string())
            .then(|| format_ident!("__normalize{}", self.position))
    }

    /// The only call of the user's function, so that a mistake in it gives one error, at the attribute.
    fn normalizer_declaration(&self) -> Option<TokenStream> {
        let (mut path, runtime) = (self.index.normalize.clone()?, &self.entity.runtime);
        let span = Span::mixed_site().located_at(path.span());
        if let Some(first) = path.segments.first_mut().filter(|first| first.ident == "Self") {
            let span = first.ident.span();
            first.ident = self.entity.ident.clone();
            first.ident.set_span(span);
        }
        let name = self.index.parts.iter().find_map(|part| self.normalizer(part))?;
        let call = quote_spanned!(span=> #path(__text));
        Some(code! {
            #[inline]
            fn #name(__text: &str) -> ::std::borrow::Cow<'_, str> {
                #runtime::__private::Normalized::into_text(#call)
            }
        })
    }

    pub(super) fn declaration(&self) -> TokenStream {
        let Self { query, position, locals, .. } = self;
        let (entity, runtime, key_type) =
            (&self.entity.ident, &self.entity.runtime, self.key_type());
        // A lifetime for each part, since a method's future can capture only those of its parameters.
        let lifetime = |local: &Ident| Lifetime::new(&format!("'{local}"), Span::mixed_site());
        let lifetimes: Vec<_> = locals.iter().map(lifetime).collect();
        let (tied, elided) = (locals.iter().map(|_| code!('a)), locals.iter().map(|_| code!('_)));
        let fields = self.each_part(|part, local| {
            match (self.normalizer(part), lifetime(local), borrowed(part)) {
                (Some(_), lifetime, _) => code!(::std::borrow::Cow<#lifetime, str>),
                (None, lifetime, ty) => code!(&#lifetime #ty),
            }
        });
        let of_element =
            self.query_of(&self.each_part(|part, local| match Form::Borrowed.slice(part) {
                Some(slice) => code!(::core::convert::AsRef::<#slice>::as_ref(#local)),
                None => code!(#local),
            }));
        let types: Vec<_> = self.index.parts.iter().map(borrowed).collect();
        let borrow = code! {
            let Self(#(#locals),*) = self;
            #(let #locals: &#types = #locals;)*
        };
        let hashes = self.each_part(|part, local| match part.slice() {
            Some(_) => code!(::core::hash::Hash::hash(#local, __hasher)),
            None => self.key_part(part, "hash_into", code!(#local, __hasher)),
        });
        let other = |local: &Ident| format_ident!("{local}_other");
        let other_key = Self::tuple(locals.iter().map(other));
        let same_keys =
            self.each_part(|part, local| self.same(part, local, &other(local).into_token_stream()));
        let owned = Self::tuple(self.each_part(|part, local| match part.slice() {
            Some(_) => code!(::core::convert::From::from(#local)),
            None => self.key_part(part, "copy", code!(#local)),
        }));
        let is_field = match self.index.origin {
            Origin::Fields => {
                let checks = self.each_part(|part, local| self.is_field(part, local));
                code!(#borrow #(#checks)&&*)
            }
            Origin::Elements | Origin::Computed(_) => code!(false),
        };
        let (normalizer, pattern) = (self.normalizer_declaration(), self.pattern());
        let element = self.batch_element(Form::Borrowed);
        code! {
            #normalizer

            struct #query<#(#lifetimes),*>(#(#fields),*);

            impl<'a> #query<#(#tied),*> {
                #[inline]
                fn of_element(#pattern: &'a #element) -> Self {
                    #of_element
                }
            }

            impl #runtime::__private::Query<#entity> for #query<#(#elided),*> {
                type Key = #key_type;
                const INDEX: usize = #position;

                #[inline]
                fn hash_into(&self, __hasher: &mut impl ::core::hash::Hasher) {
                    #borrow
                    #(#hashes;)*
                }

                #[inline]
                fn is(&self, #other_key: &#key_type) -> bool {
                    #borrow
                    #(#same_keys)&&*
                }

                #[inline]
                fn is_field_of(&self, __entity: &#entity) -> bool {
                    #is_field
                }

                fn to_key(&self) -> #key_type {
                    #borrow
                    #owned
                }
            }
        }
    }

    fn same(&self, part: &Part, local: &Ident, other: &TokenStream) -> TokenStream {
        match part.slice() {
            Some(_) => code!(*#local == **#other),
            None => self.key_part(part, "same", code!(#local, #other)),
        }
    }

    fn is_field(&self, part: &Part, local: &Ident) -> TokenStream {
        let name = &part.name;
        let mut same = self.same(part, local, &code!(__field));
        if let Some(normalize) = self.normalizer(part).filter(|_| self.index.kind == Kind::Primary)
        {
            same = code!(#same || *#local == *#normalize(__field));
        }
        match part.is_optional {
            true => code!((match &__entity.#name {
                ::core::option::Option::Some(__field) => #same,
                ::core::option::Option::None => false,
            })),
            false => code!(({ let __field = &__entity.#name; #same })),
        }
    }

    /// Shows `__visitor` this index's keys of `self`.
    pub(super) fn visit(&self) -> TokenStream {
        let (Self { position, locals, .. }, query) = (self, self.query_of(&self.locals));
        let mut body = code!(__visitor.visit(&#query););
        for (part, local) in self.index.parts.iter().zip(locals).rev() {
            let name = &part.name;
            body = match &self.index.origin {
                Origin::Computed(path) => {
                    let ty = &part.ty;
                    code! {
                        let __key: ::core::option::Option<#ty> = #path(self);
                        if let ::core::option::Option::Some(#local) = &__key { #body }
                    }
                }
                Origin::Elements if part.is_optional => {
                    code!(for #local in self.#name.iter().flat_map(|__all| __all.iter()) { #body })
                }
                Origin::Elements => code!(for #local in self.#name.iter() { #body }),
                Origin::Fields if part.is_optional => {
                    code!(if let ::core::option::Option::Some(#local) = &self.#name { #body })
                }
                Origin::Fields => code!(let #local = &self.#name; #body),
            };
        }
        code!(if __visitor.wants(#position) { #body })
    }
}

/// Which parts of a key a method takes as a `&str` or a `&[u8]`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// Only a `String`.
    Usual,
    /// Every part that can be.
    Borrowed,
}

impl Form {
    fn slice(self, part: &Part) -> Option<TokenStream> {
        match part.slice().filter(|_| self == Self::Borrowed || part.is_string())? {
            Slice::Text => Some(code!(str)),
            Slice::Bytes => Some(code!([u8])),
        }
    }
}

/// What a query holds a reference to.
fn borrowed(part: &Part) -> TokenStream {
    Form::Borrowed.slice(part).unwrap_or_else(|| part.ty.to_token_stream())
}
