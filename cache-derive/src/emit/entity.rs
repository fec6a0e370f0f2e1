//! The traits that the runtime needs of the entity.

use proc_macro2::TokenStream;
use syn::ext::IdentExt;

use super::query::IndexCode;
use super::{Context, checks, stored};
use crate::model::{DeletedFlag, Entity, Kind};

pub(super) fn implementation(context: &Context<'_>) -> TokenStream {
    let Context { private, cache, writer, key_enum, indexes, .. } = context;
    let Entity { ident, runtime, name, name_is_default, shape, deleted, .. } = context.entity;
    let descriptions = indexes.iter().map(|code| {
        let (name, lagging) = (code.index.label(), code.index.lagging);
        let kind = match code.index.kind {
            Kind::Primary => code!(Primary),
            Kind::Unique => code!(Unique),
            Kind::List => code!(List),
        };
        code!(#private::Index { name: #name, kind: #private::IndexKind::#kind, lagging: #lagging })
    });
    let visits = indexes.iter().map(IndexCode::visit);
    let parses = indexes.iter().map(|code| {
        let (position, key_type, pattern, query) =
            (code.position, code.key_type(), code.pattern(), code.query_of_stored());
        code!(#position => match &#private::from_json::<#key_type>(__json) {
            ::core::result::Result::Ok(#pattern) => __space.key::<Self, _>(&#query).ok(),
            _ => ::core::option::Option::None,
        })
    });
    let flags = deleted.iter().map(|DeletedFlag { field, is_option }| {
        if *is_option { code!(self.#field.is_some()) } else { code!(self.#field) }
    });
    let typed = indexes.iter().map(|code| {
        let (position, key_type, pattern) = (code.position, code.key_type(), code.pattern());
        let (variant, copies) = (code.index.variant(), code.copies());
        code!(#position => match __key.value::<#key_type>() {
            ::core::option::Option::Some(#pattern) => ::core::option::Option::Some(#key_enum::#variant(#(#copies),*)),
            _ => ::core::option::Option::None,
        })
    });
    let (stored, stored_items) = (stored::declaration(context), stored::items(context));
    let expires = context.entity.expires.as_ref().map(|path| {
        // As a function pointer, a wrong signature gives one error, at the attribute.
        code!(fn expires(&self) -> ::core::option::Option<::std::time::SystemTime> {
            let __expires: fn(&Self) -> ::core::option::Option<::std::time::SystemTime> = #path;
            __expires(self)
        })
    });
    let (primary, index_shape) =
        (&indexes[0], crate::shape::describe_indexes(&context.entity.indexes));
    let primary_fields = primary.names().into_iter().map(|name| name.unraw().to_string());
    let primary_key = primary.index.normalize.is_some().then(|| {
        let (key_type, query) = (primary.key_type(), &primary.query);
        code!(fn primary_key(__json: &str, __space: &#private::KeySpace) -> ::core::option::Option<#private::Key> {
            let __key = #private::from_json::<#key_type>(__json).ok()?;
            __space.key::<Self, _>(&#query::of_element(&__key)).ok()
        })
    });
    let field_checks = checks::method(context);
    code! {
        #stored

        #[automatically_derived]
        impl #private::Entity for #ident {
            const INDEXES: &'static [#private::Index] = &[#(#descriptions),*];

            #[inline]
            fn visit_keys(&self, __visitor: &mut impl #private::KeyVisitor<Self>) {
                #(#visits)*
            }

            fn parse_key(__index: usize, __json: &str, __space: &#private::KeySpace) -> ::core::option::Option<#private::Key> {
                match __index {
                    #(#parses)*
                    _ => ::core::option::Option::None,
                }
            }

            fn is_deleted(&self) -> bool {
                false #(|| #flags)*
            }

            #expires
        }

        #[automatically_derived]
        impl #runtime::MultiIndexCache for #ident {
            type Cache = #cache;
            type Writer = #writer;
            type Key = #key_enum;

            const NAME: &'static str = #name;
            const NAME_IS_DEFAULT: bool = #name_is_default;
            const SHAPE: &'static str = #shape;
            const INDEX_SHAPE: &'static str = #index_shape;
            const PRIMARY_FIELDS: &'static [&'static str] = &[#(#primary_fields),*];

            #primary_key

            fn wrap_cache(__cache: #runtime::Cache<Self>) -> #cache { #cache(__cache) }

            fn wrap_writer(__writer: #runtime::Writer<Self>) -> #writer { #writer(__writer) }

            fn typed_key(__key: &#private::Key) -> ::core::option::Option<#key_enum> {
                match __key.index() {
                    #(#typed)*
                    _ => ::core::option::Option::None,
                }
            }

            fn partial_eq_fn() -> ::core::option::Option<fn(&Self, &Self) -> bool> {
                use #private::{HasPartialEq as _, LacksTrait as _};
                (&#private::Probe::<Self>::NEW).partial_eq_fn()
            }

            fn clone_fn() -> ::core::option::Option<fn(&Self) -> Self> {
                use #private::{HasClone as _, LacksTrait as _};
                (&#private::Probe::<Self>::NEW).clone_fn()
            }

            #field_checks
            #stored_items
        }
    }
}
