//! For each index, a struct that borrows one key, and the fragments that the other items use for it.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote_spanned};
use syn::spanned::Spanned;
use syn::{Ident, Path};

use crate::model::{Entity, Index, Kind, Origin, Part};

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

    pub(super) fn parameters(&self) -> TokenStream {
        self.parameters_with(TokenStream::new())
    }

    pub(super) fn parameters_with(&self, lifetime: TokenStream) -> TokenStream {
        let (names, types) = (self.names(), self.index.parts.iter().map(borrowed));
        code!(#(#names: &#lifetime #types),*)
    }

    pub(super) fn names(&self) -> Vec<&Ident> {
        self.index.parts.iter().map(|part| &part.name).collect()
    }

    /// The query for [`Self::parameters`].
    pub(super) fn query_of_parameters(&self) -> TokenStream {
        let (query, names) = (&self.query, self.names());
        code!(#query::new(#(#names),*))
    }

    /// The element of a batch's slice.
    pub(super) fn batch_element(&self) -> TokenStream {
        let element = |part: &Part| {
            if part.is_string() {
                code!(impl ::core::convert::AsRef<str>)
            } else {
                part.ty.to_token_stream()
            }
        };
        Self::tuple(self.index.parts.iter().map(element))
    }

    /// An iterator of queries over a batch named `keys`.
    pub(super) fn queries_of_batch(&self) -> TokenStream {
        let (query, pattern) = (&self.query, self.pattern());
        let arguments = self.each_part(|part, local| {
            if part.is_string() {
                code!(::core::convert::AsRef::<str>::as_ref(#local))
            } else {
                code!(#local)
            }
        });
        code!(keys.iter().map(|#pattern| #query::new(#(#arguments),*)))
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

    pub(super) fn each_part(
        &self,
        code: impl Fn(&Part, &Ident) -> TokenStream,
    ) -> Vec<TokenStream> {
        self.index.parts.iter().zip(&self.locals).map(|(part, local)| code(part, local)).collect()
    }

    /// A call of `KeyPart`. All of them point at the user's type, so the compiler reports a missing bound once.
    pub(super) fn key_part(
        &self,
        part: &Part,
        method: &str,
        arguments: TokenStream,
    ) -> TokenStream {
        let (ty, runtime, method) = (&part.ty, &self.entity.runtime, format_ident!("{method}"));
        let function = quote_spanned!(ty.span()=> <#ty as #runtime::__private::KeyPart>::#method);
        code!(#function(#arguments))
    }

    fn normalizer(&self, part: &Part) -> Option<Path> {
        let mut path = self.index.normalize.clone().filter(|_| part.is_string())?;
        // It is called from the query's own methods.
        if let Some(first) = path.segments.first_mut().filter(|first| first.ident == "Self") {
            first.ident = self.entity.ident.clone();
        }
        Some(path)
    }

    pub(super) fn declaration(&self) -> TokenStream {
        let Self { query, position, locals, .. } = self;
        let (entity, runtime, key_type) =
            (&self.entity.ident, &self.entity.runtime, self.key_type());
        let types: Vec<_> = self.index.parts.iter().map(borrowed).collect();
        let fields = self.each_part(|part, _| match (self.normalizer(part), borrowed(part)) {
            (Some(_), _) => code!(::std::borrow::Cow<'a, str>),
            (None, ty) => code!(&'a #ty),
        });
        let normalized = self.each_part(|part, local| {
            self.normalizer(part).map_or_else(|| code!(#local), |path| code!(#path(#local)))
        });
        let borrow = code! {
            let Self(#(#locals),*) = self;
            #(let #locals: &#types = #locals;)*
        };
        let hashes = self.each_part(|part, local| match part.is_string() {
            true => code!(::core::hash::Hash::hash(#local, hasher)),
            false => self.key_part(part, "hash_into", code!(#local, hasher)),
        });
        let others: Vec<_> = locals.iter().map(|local| format_ident!("{local}_other")).collect();
        let other_key = Self::tuple(&others);
        let same_keys = self
            .index
            .parts
            .iter()
            .zip(locals)
            .zip(&others)
            .map(|((part, local), other)| self.same(part, local, &code!(#other)));
        let owned = Self::tuple(self.each_part(|part, local| match part.is_string() {
            true => code!(::std::borrow::ToOwned::to_owned(#local)),
            false => self.key_part(part, "copy", code!(#local)),
        }));
        let is_field = match self.index.origin {
            Origin::Fields => {
                let checks = self.each_part(|part, local| self.is_field(part, local));
                code!(#borrow #(#checks)&&*)
            }
            Origin::Elements | Origin::Computed(_) => code!(let _ = entity; false),
        };
        code! {
            struct #query<'a>(#(#fields),*);

            impl<'a> #query<'a> {
                #[inline]
                fn new(#(#locals: &'a #types),*) -> Self {
                    Self(#(#normalized),*)
                }
            }

            impl #runtime::__private::Query<#entity> for #query<'_> {
                type Key = #key_type;
                const INDEX: usize = #position;

                #[inline]
                fn hash_into(&self, hasher: &mut impl ::core::hash::Hasher) {
                    #borrow
                    #(#hashes;)*
                }

                #[inline]
                fn is(&self, #other_key: &#key_type) -> bool {
                    #borrow
                    #(#same_keys)&&*
                }

                #[inline]
                fn is_field_of(&self, entity: &#entity) -> bool {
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
        if part.is_string() {
            code!(*#local == **#other)
        } else {
            self.key_part(part, "same", code!(#local, #other))
        }
    }

    fn is_field(&self, part: &Part, local: &Ident) -> TokenStream {
        let name = &part.name;
        let mut same = self.same(part, local, &code!(field));
        if let Some(normalize) = self.normalizer(part).filter(|_| self.index.kind == Kind::Primary)
        {
            same = code!(#same || *#local == *#normalize(field));
        }
        match part.is_optional {
            true => code!(entity.#name.as_ref().is_some_and(|field| #same)),
            false => code!(({ let field = &entity.#name; #same })),
        }
    }

    /// Shows `visitor` this index's keys of `self`.
    pub(super) fn visit(&self) -> TokenStream {
        let Self { query, position, locals, .. } = self;
        let mut body = code!(visitor.visit(&#query::new(#(#locals),*)););
        for (part, local) in self.index.parts.iter().zip(locals).rev() {
            let name = &part.name;
            body = match &self.index.origin {
                Origin::Computed(path) => {
                    let ty = &part.ty;
                    code!(let key: ::core::option::Option<#ty> = #path(self); if let ::core::option::Option::Some(#local) = &key { #body })
                }
                Origin::Elements if part.is_optional => {
                    code!(for #local in self.#name.iter().flat_map(|all| all.iter()) { #body })
                }
                Origin::Elements => code!(for #local in self.#name.iter() { #body }),
                Origin::Fields if part.is_optional => {
                    code!(if let ::core::option::Option::Some(#local) = &self.#name { #body })
                }
                Origin::Fields => code!(let #local = &self.#name; #body),
            };
        }
        code!(if visitor.wants(#position) { #body })
    }
}

fn borrowed(part: &Part) -> TokenStream {
    if part.is_string() { code!(str) } else { part.ty.to_token_stream() }
}
