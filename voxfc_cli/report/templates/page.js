"use strict";
for (const link of document.querySelectorAll("a.save")) {
  link.hidden = false;
  link.href = "#";
  // The figure's own bytes are lent only while they are saved, so that the page holds them once.
  link.onclick = () => {
    link.href = link.closest("figure").querySelector("img").src;
    setTimeout(() => (link.href = "#"));
  };
}

for (const button of document.querySelectorAll("button[data-copies]")) {
  const [source, status] = [document.getElementById(button.dataset.copies), button.nextElementSibling];
  button.hidden = false;
  button.onclick = async () => {
    try {
      await navigator.clipboard.writeText(source.innerText);
      status.textContent = "Copied.";
    } catch {
      // A page that is served without HTTPS has no clipboard.
      getSelection().selectAllChildren(source);
      status.textContent = document.execCommand("copy") ? "Copied." : "It is selected. Press Ctrl+C to copy it.";
    }
  };
}

// Paper cannot be unfolded.
let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  for (const details of folded) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of folded) details.open = false;
});
