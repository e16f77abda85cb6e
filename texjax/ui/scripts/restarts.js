// A server that was restarted has another token, and answers none of this page's requests.
const GONE =
  "texjax was restarted, so this tab's photo and maps are gone. " +
  "Open the new address that it printed, and drop them again.";

async function check() {
  const answer = await fetch("/gradio_api/app_id").catch(() => null);
  props.value = answer?.status === 403 ? `<p class="error">${GONE}</p>` : "";
}

document.addEventListener("click", ({ target }) => target.closest("button") && check());
document.addEventListener("drop", check);
watch("value", () => element.querySelector(".error")?.scrollIntoView({ block: "nearest" }));
