//! The cache, the writer-only handle and the blocking view.

use proc_macro2::TokenStream;

use super::methods::{self, Method};
use super::{Context, allow};

pub(super) fn declarations(context: &Context<'_>) -> TokenStream {
    let Context { cache, writer, blocking, loader, .. } = context;
    let (entity, vis, runtime, allow) =
        (&context.entity.ident, &context.entity.vis, &context.entity.runtime, allow());
    let cache_doc = format!(
        "The cache of `{entity}`, filled by a [`{loader}`]. Cheap to clone; its tasks end with the last clone."
    );
    let writer_doc = format!(
        "Writes `{entity}` to L2 and tells the other nodes. It has no loader, L1 or subscription."
    );
    let blocking_doc = format!(
        "[`{cache}`] for threads outside the runtime. From async code, each call is an error."
    );
    code! {
        #[doc = #cache_doc]
        #allow
        #[derive(::core::clone::Clone, ::core::fmt::Debug)]
        #vis struct #cache(#runtime::Cache<#entity>);

        #[doc = #writer_doc]
        #allow
        #[derive(::core::clone::Clone, ::core::fmt::Debug)]
        #vis struct #writer(#runtime::Writer<#entity>);

        #[doc = #blocking_doc]
        #allow
        #[derive(::core::clone::Clone, ::core::fmt::Debug)]
        #vis struct #blocking(#runtime::Blocking<#entity>, #cache);
    }
}

pub(super) fn implementations(context: &Context<'_>) -> TokenStream {
    let Context { private, cache, writer, blocking, loader, .. } = context;
    let (entity, vis, runtime) =
        (&context.entity.ident, &context.entity.vis, &context.entity.runtime);
    let methods: Vec<Method> =
        context.indexes.iter().flat_map(|code| methods::of_index(context, code)).collect();
    let cache_methods = methods.iter().map(|method| method.on_cache(context));
    let writer_methods = methods.iter().filter_map(|method| method.on_writer(context));
    let blocking_methods = methods.iter().filter_map(|method| method.on_blocking(context));
    let derefs = [(cache, code!(Cache)), (writer, code!(Writer)), (blocking, code!(Blocking))].map(
        |(handle, target)| {
            code! {
                impl ::core::ops::Deref for #handle {
                    type Target = #runtime::#target<#entity>;

                    #[inline]
                    fn deref(&self) -> &Self::Target {
                        &self.0
                    }
                }
            }
        },
    );
    code! {
        #(#derefs)*

        impl #cache {
            /// Starts the settings of a cache that is filled by `loader`.
            #vis fn builder(loader: impl #loader) -> #runtime::Builder<#runtime::Cache<#entity>> {
                Self::builder_cyclic(|_| loader)
            }

            /// Like `builder`, for a loader that reads this same cache through a weak handle.
            #vis fn builder_cyclic<__L: #loader>(
                loader: impl ::core::ops::FnOnce(#runtime::WeakCache<#entity>) -> __L,
            ) -> #runtime::Builder<#runtime::Cache<#entity>> {
                #private::cache_builder(|cache| __Source(loader(cache)))
            }

            /// Starts the settings of a writer-only handle. Give it the caches' namespace, TTL and codec.
            #vis fn writer(store: impl #runtime::Store) -> #runtime::Builder<#runtime::Writer<#entity>> {
                #private::writer_builder(store)
            }

            /// A view of this cache for threads outside the runtime.
            #vis fn blocking(&self) -> #blocking {
                #blocking(#private::blocking(&self.0), ::core::clone::Clone::clone(self))
            }

            #(#cache_methods)*
        }

        impl #writer {
            #(#writer_methods)*
        }

        impl #blocking {
            #(#blocking_methods)*
        }
    }
}
